"""What each output of a film is to be, and the pieces that make it."""
