"""Adds to a finished Matroska header what PyAV cannot set: sample aspect, crop, HDR metadata and sound delay.

The muxer is given a long track name, whose room the additions then take, so that nothing else in the file moves.
"""

import struct
import zlib
from collections.abc import Iterator, Mapping
from fractions import Fraction

from reelwright.media.info import Colour, Video

# Element numbers of RFC 9559.
TRACKS, TRACK_ENTRY, NAME, CODEC_DELAY, VIDEO = 0x1654AE6B, 0xAE, 0x536E, 0x56AA, 0xE0
DISPLAY_WIDTH, DISPLAY_HEIGHT, DISPLAY_UNIT = 0x54B0, 0x54BA, 0x54B2
COLOUR, MAX_CLL, MAX_FALL, MASTERING = 0x55B0, 0x55BC, 0x55BD, 0x55D0
RED_X, LUMINANCE_MAX, LUMINANCE_MIN = 0x55D1, 0x55D9, 0x55DA
CROPS = (0x54BB, 0x54CC, 0x54AA, 0x54DD)
VOID, CRC = 0xEC, 0xBF
ASPECT_RATIO_UNIT = 3

Elements = list[tuple[int, bytes]]


def reserving_name(title: str, tracks: int) -> str:
    return title + " " * (352 + 32 * tracks)


def complete_tracks(head: bytes, video: Video, title: str, delays: Mapping[int, Fraction]) -> tuple[int, bytes]:
    """Where the list of tracks lies in `head`, and its new content. `delays` are in seconds, by track from 0."""
    start, end, entries = _track_entries(head)
    picture = _without(entries[0], NAME) + ([(NAME, title.encode())] if title else [])
    entries[0] = [(number, _complete_video(body, video) if number == VIDEO else body) for number, body in picture]
    for track, seconds in delays.items():
        entries[track] = [*_without(entries[track], CODEC_DELAY), (CODEC_DELAY, _unsigned(round(seconds * 10**9)))]
    body = _pack([(TRACK_ENTRY, _pack(entry)) for entry in entries])
    spare = end - start - len(body) - 6 - 9
    body += bytes([VOID]) + (1 << 56 | spare).to_bytes(8) + bytes(spare)
    return start, bytes([CRC, 0x84]) + struct.pack("<I", zlib.crc32(body)) + body


def codec_delay(head: bytes, track: int) -> Fraction:
    """The seconds that the muxer has declared for a track."""
    return Fraction(int.from_bytes(dict(_track_entries(head)[2][track]).get(CODEC_DELAY, b"")), 10**9)


def crop(head: bytes, track: int) -> tuple[int, ...]:
    """Pixels that are not to be shown at the top, left, bottom and right."""
    try:
        elements = dict(_children(dict(_track_entries(head)[2][track])[VIDEO]))
    except (IndexError, KeyError):  # The list of tracks is not at the start.
        return ()
    return tuple(int.from_bytes(elements.get(side, b"")) for side in CROPS)


def read_element(data: bytes, position: int) -> tuple[int, int, int]:
    """An element's number, and where its content starts and ends."""
    size_at = position + 9 - data[position].bit_length()
    length = 9 - data[size_at].bit_length()
    start = size_at + length
    size = int.from_bytes(data[size_at:start]) & ((1 << 7 * length) - 1)
    return int.from_bytes(data[position:size_at]), start, start + size


def _track_entries(head: bytes) -> tuple[int, int, list[Elements]]:
    _, position, _ = read_element(head, read_element(head, 0)[2])
    while (element := read_element(head, position))[0] != TRACKS:
        position = element[2]
    _, start, end = element
    return start, end, [list(_children(body)) for number, body in _children(head[start:end]) if number == TRACK_ENTRY]


def _complete_video(body: bytes, video: Video) -> bytes:
    elements = _without(list(_children(body)), *CROPS)
    elements += [(side, _unsigned(pixels)) for side, pixels in zip(CROPS, video.crop, strict=False)]
    if aspect := video.sample_aspect:
        elements = _without(elements, DISPLAY_WIDTH, DISPLAY_HEIGHT, DISPLAY_UNIT)
        if aspect != 1:
            shape = aspect * (video.width - sum(video.crop[1::2])) / (video.height - sum(video.crop[::2]))
            elements += [
                (DISPLAY_WIDTH, _unsigned(shape.numerator)),
                (DISPLAY_HEIGHT, _unsigned(shape.denominator)),
                (DISPLAY_UNIT, _unsigned(ASPECT_RATIO_UNIT)),
            ]
    if hdr := _hdr_elements(video.colour):
        tags = _without(list(_children(dict(elements).get(COLOUR, b""))), MAX_CLL, MAX_FALL, MASTERING)
        elements = [*_without(elements, COLOUR), (COLOUR, _pack(tags + hdr))]
    return _pack(elements)


def _hdr_elements(colour: Colour) -> Elements:
    values = [
        *enumerate(colour.mastering_primaries, RED_X),
        *zip((LUMINANCE_MIN, LUMINANCE_MAX), colour.mastering_luminance, strict=False),
    ]
    mastering = _pack([(number, struct.pack(">d", value)) for number, value in values])
    light = list(zip((MAX_CLL, MAX_FALL), map(_unsigned, colour.light_level), strict=False))
    return light + ([(MASTERING, mastering)] if mastering else [])


def _children(data: bytes) -> Iterator[tuple[int, bytes]]:
    position = 0
    while position < len(data):
        number, start, position = read_element(data, position)
        if number not in (VOID, CRC):
            yield number, data[start:position]


def _without(elements: Elements, *numbers: int) -> Elements:
    return [element for element in elements if element[0] not in numbers]


def _pack(elements: Elements) -> bytes:
    packed = b""
    for number, body in elements:
        length = -(-(len(body) + 1).bit_length() // 7)
        packed += _unsigned(number) + (1 << 7 * length | len(body)).to_bytes(length) + body
    return packed


def _unsigned(value: int) -> bytes:
    return value.to_bytes(max(-(-value.bit_length() // 8), 1))
