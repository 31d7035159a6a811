"""Gate weave: the jitter of the whole picture, told from the moves of the camera and taken out."""
