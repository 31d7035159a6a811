"""What a file is taken for, by its suffix in lower case."""

import posixpath

VIDEOS = frozenset(
    {".mkv", ".webm", ".mov", ".qt", ".mp4", ".m4v", ".f4v", ".3gp", ".3g2", ".mj2", ".mxf", ".nut", ".y4m"}
    | {".avi", ".divx", ".dv", ".dif", ".asf", ".wmv", ".flv", ".ogv", ".ogm", ".rm", ".rmvb"}
    | {".mpg", ".mpeg", ".mpe", ".m2p", ".vob", ".vro", ".mod", ".ts", ".m2t", ".m2ts", ".mts", ".tod", ".trp"}
    | {".m1v", ".m2v", ".mpv", ".h264", ".264", ".h265", ".hevc"}
)
SCANS = frozenset({".dpx", ".exr", ".tif", ".tiff"})
FRAMES = SCANS | {".png", ".jpg", ".jpeg"}
WAVES = frozenset({".wav", ".bwf"})
SOUNDS = WAVES | {
    ".rf64",
    ".w64",
    ".aif",
    ".aiff",
    ".aifc",
    ".caf",
    ".au",
    ".flac",
    ".m4a",
    ".mka",
    ".wv",
    ".tta",
    ".ape",
}
LOSSY_SOUNDS = frozenset({".mp3", ".mp2", ".aac", ".ac3", ".dts", ".ogg", ".oga", ".opus", ".wma"})
SIDECARS = (".md5", ".sha256", ".toml", ".reelwright.toml", ".edl")

_DEVELOP, _CONVERT = "develop {} to 16-bit TIFF or to DPX first", "convert them to TIFF or DPX first"
_RAW_FRAMES = (".dng", ".cr2", ".cr3", ".nef", ".arw", ".raf", ".orf", ".rw2", ".pef", ".ari", ".arx", ".raw")
_OTHER_FRAMES = (".cin", ".bmp", ".tga", ".sgi", ".rgb", ".jp2", ".j2c", ".j2k", ".jxl", ".webp", ".heic", ".avif")
UNREAD_FRAMES = dict.fromkeys(_RAW_FRAMES, _DEVELOP.format("them")) | dict.fromkeys(
    (*_OTHER_FRAMES, ".ppm", ".pgm", ".pnm", ".psd", ".hdr", ".gif"), _CONVERT
)
"""With what to do about them."""
UNREAD_VIDEOS = dict.fromkeys((".r3d", ".braw", ".crm", ".mlv", ".cine"), _DEVELOP.format("it")) | {
    ".gxf": "rewrap it as MXF or QuickTime first",
    ".iso": "copy the files out of the disc image first",
}
# These come in numbered series that are no frames.
PAPERS = frozenset(
    {*SIDECARS, ".txt", ".xml", ".xmp", ".json", ".csv", ".log", ".pdf", ".srt", ".framemd5", ".sha1", ".pp3"}
    | {".thm", ".bim", ".cpi", ".clpi", ".mpl", ".mpls", ".moi", ".parquet", ".zip"}
)


def suffix_of(key: str) -> str:
    return posixpath.splitext(key)[1].lower()


def stem_of(key: str) -> str:
    return posixpath.splitext(key)[0]
