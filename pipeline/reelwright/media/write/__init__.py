"""Encodes frames into segments."""
