"""FFV1 version 3 (RFC 9043), as far as FFmpeg leaves something to be done: its CRCs, and speed at 8 bits."""
