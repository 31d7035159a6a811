"""How outputs are named after their format and their master."""

import posixpath

from reelwright.media import HELD_FRAMES
from reelwright.store.manifest import Kind

MOVIE_SUFFIXES = {"ffv1": ".mkv", "prores-422-hq": ".mov", "prores-4444": ".mov", "h264": ".mp4"}
FRAME_SUFFIXES = {"dpx": ".dpx", "tiff": ".tif", "exr": ".exr"}
SOUND_SUFFIXES = (".wav", ".bwf")
COPY_SUFFIXES = {"access": ".access.mp4", "enhanced": ".enhanced.mkv"}


def is_folder(film: str) -> bool:
    return posixpath.splitext(film)[1] not in MOVIE_SUFFIXES.values()


def stem_of(master: str) -> str:
    return master if is_folder(master) else posixpath.splitext(master)[0]


def output_name(master: str, kind: Kind) -> str:
    return master if kind == "master" else stem_of(master) + COPY_SUFFIXES[kind]


def is_part_of(key: str, format: str) -> bool:
    """Whether a file under an output's name belongs to it. A folder of frames may hold notes beside them."""
    if format not in FRAME_SUFFIXES:
        return True
    name = posixpath.basename(key)
    return not name.startswith("._") and name.lower().endswith((FRAME_SUFFIXES[format], *SOUND_SUFFIXES, HELD_FRAMES))
