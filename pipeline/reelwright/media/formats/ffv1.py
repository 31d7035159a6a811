"""The CRCs of an FFV1 packet's slices. FFmpeg's decoder hides a bad slice and only logs it."""

import zlib

_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
# A slice ends with its size, and with a status byte and a CRC if the stream has them.
SIZE_BYTES, CHECKED_FOOTER_BYTES = 3, 8


def is_version_3(extradata: bytes | None) -> bool:
    """Earlier versions have no record here, and the next starts its CRC from another value."""
    return bool(extradata) and _crc_is_zero(extradata or b"")


def is_intact(packet: bytes) -> bool:
    if _slices_add_up(packet, CHECKED_FOOTER_BYTES):
        return _crc_is_zero(packet)  # Each slice's CRC leaves zero, and so does that of all together.
    return _slices_add_up(packet, SIZE_BYTES)


def _slices_add_up(packet: bytes, footer: int) -> bool:
    end = len(packet)
    while end > footer and (size := int.from_bytes(packet[end - footer : end - footer + SIZE_BYTES])):
        end -= size + footer
    return end == 0


def _crc_is_zero(data: bytes) -> bool:
    """zlib has the same polynomial, but reads bits from the other end and inverts its register."""
    return zlib.crc32(data.translate(_MIRRORED), 0xFFFFFFFF) == 0xFFFFFFFF
