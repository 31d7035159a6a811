"""Other formats of an approved master, made without restoring it again."""
