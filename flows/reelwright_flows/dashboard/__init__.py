"""The web pages and the report over a DEST's metric logs."""
