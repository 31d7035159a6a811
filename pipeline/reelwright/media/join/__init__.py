"""Joins segments into an output, with the rest of the source."""
