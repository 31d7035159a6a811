"""Finds, probes and decodes films."""
