"""The first partition of an MXF file, after SMPTE 377."""

import re
import struct
from fractions import Fraction

HEAD_BYTES = 1024
_KEY = bytes.fromhex("060e2b34020501010d0102010102")
_ATOM, _SOUND_CONTAINER, _SEVERAL_CONTAINERS = 0x10, 0x06, 0x7F
# The keys of the CDCI, RGBA and MPEG descriptors, and the tags of their fields.
_PICTURE_DESCRIPTOR = re.compile(re.escape(bytes.fromhex("060e2b34025301010d0101010101")) + b"[\x28\x29\x51]\0")
_STORED, _SAMPLED_OFFSET, _SHOWN, _SHOWN_OFFSET = (0x3202, 0x3203), (0x3207, 0x3206), (0x3208, 0x3209), (0x320B, 0x320A)
_LAYOUT, _SEPARATE_FIELDS, _ASPECT = 0x320C, (1, 4), 0x320E


def display_rectangle(head: bytes, width: int, height: int) -> tuple[tuple[int, ...], Fraction | None]:
    """The pixels outside it at the top, left, bottom and right, such as IMX's 32 blanking lines; and their shape."""
    for match in _PICTURE_DESCRIPTOR.finditer(head) if head.startswith(_KEY) else ():
        fields = _local_set(head, match.end())
        lines = 2 if fields.get(_LAYOUT) in _SEPARATE_FIELDS else 1
        stored, sampled, shown, offset = (
            (lines * fields.get(down, 0), fields.get(across, 0))
            for down, across in (_STORED, _SAMPLED_OFFSET, _SHOWN, _SHOWN_OFFSET)
        )
        if stored == (height, width) and all(shown):  # else the decoder has cropped it already
            top, left = sampled[0] + offset[0], sampled[1] + offset[1]
            wide, high = divmod(fields.get(_ASPECT, 0), 1 << 32)
            aspect = Fraction(wide * shown[0], high * shown[1]) if wide and high else None
            return (top, left, height - top - shown[0], width - left - shown[1]), aspect
    return (), None


def _local_set(head: bytes, position: int) -> dict[int, int]:
    """The numbers in the set whose length stands at `position`, by their tags."""
    length = int.from_bytes(head[position : position + 1])
    start = position + 1 + (length & 0x7F if length & 0x80 else 0)
    stop, fields = min(start + (int.from_bytes(head[position + 1 : start]) or length), len(head)), {}
    while start + 4 <= stop:
        tag, size = struct.unpack_from(">2H", head, start)
        fields[tag], start = int.from_bytes(head[start + 4 : start + 4 + size]), start + 4 + size
    return fields


def footer_offset(head: bytes) -> int:
    return int.from_bytes(_partition(head)[24:32])


def is_atom(head: bytes) -> bool:
    """OP-Atom keeps each track of a clip in a file of its own."""
    return _partition(head)[76:77] == bytes([_ATOM])


def may_be_sound(head: bytes) -> bool:
    partition = _partition(head)
    containers = partition[88 + 13 :: 16][: int.from_bytes(partition[80:84])]
    return is_atom(head) or set(containers) - {_SEVERAL_CONTAINERS} == {_SOUND_CONTAINER}


def _partition(head: bytes) -> bytes:
    if not head.startswith(_KEY) or len(head) < HEAD_BYTES:
        return b""
    return head[17 + (head[16] & 0x7F if head[16] & 0x80 else 0) :]
