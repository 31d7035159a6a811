"""The tasks of a film, in order: scanning, chunk, joining, publishing."""
