"""Finds the films in a folder or prefix, and the files that make up each."""
