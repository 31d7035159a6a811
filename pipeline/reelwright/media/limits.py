"""The largest input that is taken. Each lies well above what archives bring."""

MAX_SIDE = 16_384
"""Pixels."""
MAX_PIXELS = 150_000_000
"""In one frame: an 11K scan of 15-perforation 70 mm has about 90 million."""
MAX_FRAMES = 10_000_000
"""In one film: 46 hours at 60 frames per second."""
MAX_FRAME_FILE = 2**31 - 1024
"""Bytes in one file of a sequence: FFmpeg's packets hold no more."""
MAX_RATE = 1000
"""Frames per second: Matroska counts in milliseconds."""
MAX_CONCEALED = 250
"""Frames in a row: a long group of pictures."""
MAX_CONCEALED_FILES = 50
"""Frames in a row, in a sequence. More is a copy that broke off, or another reel."""

TOO_LARGE = f"frames may have at most {MAX_SIDE:,} pixels a side and {MAX_PIXELS:,} in all; scale it down first"
TOO_LONG = f"it has more than {MAX_FRAMES:,} frames; split it into reels"


def fits(width: int, height: int) -> bool:
    return max(width, height) <= MAX_SIDE and width * height <= MAX_PIXELS
