"""From stored frames to shots, pictures and chunks, and back."""
