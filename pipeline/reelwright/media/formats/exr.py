"""EXR frames, through the OpenEXR library. A frame is the smallest box around the data and display windows."""

import io
import struct
from fractions import Fraction

import numpy as np
import OpenEXR

from reelwright.media.formats.still import DamagedImageError, Still, check_size, unsupported
from reelwright.media.info import FULL_RANGE, LINEAR_TRANSFER, RGB_MATRIX, UNSPECIFIED, Colour, Video
from reelwright.pixels import PixelFormat, Planes

MAGIC = b"\x76\x2f\x31\x01"
TILED, LONG_NAMES, DEEP, MULTIPART = 0x02, 0x04, 0x08, 0x10
# These describe how the pixels are stored, which is the encoder's to say.
_STORAGE = frozenset(
    {b"channels", b"compression", b"dataWindow", b"displayWindow", b"lineOrder", b"tiles", b"type", b"chunkCount"}
    | {b"name", b"version", b"preview", b"multiView", b"dwaCompressionLevel"}
)
_MALFORMED = (IndexError, KeyError, ValueError, OverflowError, RuntimeError, struct.error)

Attributes = dict[bytes, tuple[bytes, bytes]]
"""Type and value by name. They are copied as bytes, since the library's Python side cannot write every type."""
Box = tuple[int, int, int, int]
"""Top, left, bottom and right, half-open."""


def read(data: bytes, film: Video | None = None) -> Still:
    """A later frame of `film` may have another data window than the first."""
    try:
        attributes, end = _read_attributes(data)
        stored, shown = _windows(attributes)
        frame = _frame(shown, film) if film and _size(shown) == _shown_size(film) else _around(stored, shown)
        check_size(*_size(_around(frame, stored))[::-1])
        if _around(frame, stored) != frame:
            raise unsupported("a data window beyond the first frame's", "give all frames one data window")
        if data[5] & DEEP:
            raise unsupported("deep samples", "flatten it first")
        if _is_cut_short(data, end):  # The library would say so on the terminal.
            raise DamagedImageError("it is cut short")
        file = OpenEXR.File(io.BytesIO(data), separate_channels=True)
        channels = {name: channel.pixels for name, channel in file.parts[0].channels.items()}
        aspect = Fraction(file.header()["pixelAspectRatio"]).limit_denominator(10_000)
    except _MALFORMED as error:
        raise DamagedImageError("it is damaged or cut short") from error
    names = _picture_channels(channels, _size(stored))
    planes = tuple(_placed(channels[name], stored, frame) for name in names)
    notices = ["only the first part of each EXR file is kept"] if len(file.parts) > 1 else []
    if others := sorted(channels.keys() - names):
        notices.append(f"only the picture and its alpha are kept, not the channels {', '.join(others)}")
    format = PixelFormat("grey" if len(names) == 1 else "rgb", 32, alpha=len(names) == 4, linear=True)
    colour = Colour(FULL_RANGE, RGB_MATRIX if format.family == "rgb" else UNSPECIFIED, transfer=LINEAR_TRANSFER)
    crop = tuple(abs(edge - outer) for edge, outer in zip(shown, frame, strict=True))
    half = all(channels[name].dtype == np.float16 for name in names)
    height, width = _size(frame)
    video = Video(
        width, height, format, sample_aspect=aspect or None, colour=colour, half_float=half, crop=crop * any(crop)
    )
    frames, seconds = _value(attributes, b"framesPerSecond", "<iI") or (0, 0)
    timecode = _value(attributes, b"timeCode", "<2I")
    return Still(planes, video, "exr", tuple(notices), frames / (seconds or 1), timecode[0] if timecode else None)


def encode(planes: Planes, video: Video, source: bytes, timecode: int | None) -> tuple[bytes, Planes]:
    """A file with the windows and attributes of the EXR file `source`, if that is one, and what it decodes to."""
    top, left, bottom, right = video.crop or (0, 0, 0, 0)
    shown = (0, 0, video.height - top - bottom, video.width - left - right)
    stored, given = _frame(shown, video), {}
    if (own := _own_attributes(source, video)) is not None:
        (stored, shown), given = _windows(own), own
    frame, rate = _frame(shown, video), (b"rational", struct.pack("<iI", *video.rate.as_integer_ratio()))
    with np.errstate(over="ignore", invalid="ignore"):
        kept = [plane[_within(stored, frame)].astype("f2" if video.half_float else "f4") for plane in planes]
    header = {
        "compression": OpenEXR.ZIP_COMPRESSION,
        "pixelAspectRatio": float(video.sample_aspect or 1),
        "dataWindow": ((stored[1], stored[0]), (stored[3] - 1, stored[2] - 1)),
        "displayWindow": ((shown[1], shown[0]), (shown[3] - 1, shown[2] - 1)),
    }
    file = io.BytesIO()
    OpenEXR.File(header, dict(zip("Y" if len(kept) == 1 else "RGBA", kept, strict=False))).write(file)
    data = with_attributes({b"framesPerSecond": rate} | (given or _timecode(timecode)), file.getvalue())
    return data, tuple(_placed(plane, stored, frame) for plane in kept)


def with_timecode(data: bytes, word: int | None) -> bytes:
    return with_attributes(_timecode(word), data)


def _timecode(word: int | None) -> Attributes:
    return {} if word is None else {b"timeCode": (b"timecode", struct.pack("<2I", word, 0))}


def with_attributes(added: Attributes, encoded: bytes) -> bytes:
    attributes, end = _read_attributes(encoded)
    attributes |= {name: value for name, value in added.items() if name not in _STORAGE}
    header = bytearray(encoded[:8])
    header[5] |= LONG_NAMES * any(max(len(name), len(kind)) > 31 for name, (kind, _) in attributes.items())
    for name, (kind, value) in attributes.items():
        header += b"%b\0%b\0%b%b" % (name, kind, struct.pack("<I", len(value)), value)
    header.append(0)
    # The table of the blocks' offsets follows the header, and the first block follows the table.
    (first_block,) = struct.unpack_from("<q", encoded, end)
    offsets = np.frombuffer(encoded[end:first_block], "<i8") + (len(header) - end)
    return b"".join((header, offsets.data, memoryview(encoded)[first_block:]))


def _picture_channels(channels: dict[str, np.ndarray], size: tuple[int, int]) -> list[str]:
    layers = {name.rpartition(".")[0] for name in channels if name.rpartition(".")[2].upper() in ("R", "Y")}
    layer = layers.pop() if len(layers) == 1 else ""
    named = {name.rpartition(".")[2].upper(): name for name in channels if name.rpartition(".")[0] == layer}
    letters = "RGB" if named.keys() >= set("RGB") else "YYY" if "A" in named else "Y"
    names = [named.get(letter, "") for letter in letters + "A" * ("A" in named)]
    advice = "convert it to half or float R, G and B first"
    if "" in names or "RY" in named:
        raise unsupported(f"the channels {', '.join(sorted(channels))}", advice)
    if any(channels[name].dtype.kind != "f" or channels[name].shape != size for name in names):
        raise unsupported("integer or subsampled channels", advice)
    return names


def _own_attributes(source: bytes, video: Video) -> Attributes | None:
    """A frame that was concealed may have a header that is of no use."""
    try:
        attributes = _read_attributes(source)[0]
        stored, shown = _windows(attributes)
    except _MALFORMED:
        return None
    frame = _frame(shown, video)
    return attributes if _size(shown) == _shown_size(video) and _around(frame, stored) == frame else None


def _read_attributes(data: bytes) -> tuple[Attributes, int]:
    """The attributes, and where the header ends."""
    attributes, position = {}, 8
    while data[position]:
        name_end = data.index(0, position)
        type_end = data.index(0, name_end + 1)
        (size,) = struct.unpack_from("<I", data, type_end + 1)
        start = type_end + 5
        attributes[data[position:name_end]] = data[name_end + 1 : type_end], data[start : start + size]
        position = start + size
    return attributes, position + 1


def _value(attributes: Attributes, name: bytes, layout: str) -> tuple[int, ...]:
    value = attributes.get(name, (b"", b""))[1]
    return struct.unpack(layout, value) if len(value) == struct.calcsize(layout) else ()


def _is_cut_short(data: bytes, position: int) -> bool:
    if data[5] & MULTIPART:
        return False
    first, last = len(data), 0
    while position < first:
        (offset,) = struct.unpack_from("<Q", data, position)
        first, last, position = min(first, offset), max(last, offset), position + 8
    # A block starts with its line, or a tile's four coordinates, and its size.
    size_at = last + (16 if data[5] & TILED else 4)
    return bool(size_at + 4 + struct.unpack_from("<I", data, size_at)[0] > len(data))


def _windows(attributes: Attributes) -> tuple[Box, Box]:
    boxes = (_value(attributes, name, "<4i") for name in (b"dataWindow", b"displayWindow"))
    stored, shown = ((top, left, bottom + 1, right + 1) for left, top, right, bottom in boxes)
    if min(*_size(stored), *_size(shown)) < 1:
        raise ValueError("an empty window")
    return stored, shown


def _frame(shown: Box, video: Video) -> Box:
    top, left = shown[0] - (video.crop or (0,))[0], shown[1] - (video.crop or (0, 0))[1]
    return top, left, top + video.height, left + video.width


def _shown_size(video: Video) -> tuple[int, int]:
    return video.height - sum(video.crop[::2]), video.width - sum(video.crop[1::2])


def _size(box: Box) -> tuple[int, int]:
    return box[2] - box[0], box[3] - box[1]


def _around(one: Box, other: Box) -> Box:
    return min(one[0], other[0]), min(one[1], other[1]), max(one[2], other[2]), max(one[3], other[3])


def _within(box: Box, frame: Box) -> tuple[slice, slice]:
    return slice(box[0] - frame[0], box[2] - frame[0]), slice(box[1] - frame[1], box[3] - frame[1])


def _placed(samples: np.ndarray, stored: Box, frame: Box) -> np.ndarray:
    plane = np.zeros(_size(frame), np.float32)
    with np.errstate(invalid="ignore"):
        plane[_within(stored, frame)] = samples
    return plane
