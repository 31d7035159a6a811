"""What is stored in DEST about a film, beside its manifest."""
