"""The first partition of an MXF file, after SMPTE 377."""

HEAD_BYTES = 1024
_KEY = bytes.fromhex("060e2b34020501010d0102010102")
_ATOM, _SOUND_CONTAINER, _SEVERAL_CONTAINERS = 0x10, 0x06, 0x7F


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
