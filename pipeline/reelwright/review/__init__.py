"""What happens to a published film: verdicts, undo and verification."""
