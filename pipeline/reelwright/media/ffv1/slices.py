"""The slices of a packet, and their CRCs. FFmpeg's decoder hides a bad slice and only logs it."""

import zlib

_MIRRORED = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
# A slice ends with its size, and with a status byte and a CRC if the stream has them.
SIZE_BYTES, CHECKED_FOOTER_BYTES = 3, 8


def is_version_3(extradata: bytes | None) -> bool:
    """Earlier versions have no record here, and the next starts its CRC from another value."""
    return bool(extradata) and not any(_crc(extradata or b""))


def is_intact(packet: bytes) -> bool:
    if find_slices(packet):
        return not any(_crc(packet))  # Each slice's CRC leaves zero, and so does that of all together.
    return bool(find_slices(packet, SIZE_BYTES))


def find_slices(packet: bytes, footer: int = CHECKED_FOOTER_BYTES) -> list[range]:
    """Their bytes without the footers, or none if the sizes do not add up."""
    found, end = [], len(packet)
    while end > footer and (size := int.from_bytes(packet[end - footer : end - footer + SIZE_BYTES])):
        end -= size + footer
        found.append(range(end, end + size))
    return found[::-1] if end == 0 else []


def with_footer(content: bytes) -> bytes:
    sized = content + len(content).to_bytes(SIZE_BYTES) + b"\0"
    return sized + _crc(sized)


def _crc(data: bytes) -> bytes:
    """zlib has the same polynomial, but reads bits from the other end and inverts its register."""
    return (zlib.crc32(data.translate(_MIRRORED), 0xFFFFFFFF) ^ 0xFFFFFFFF).to_bytes(4, "little").translate(_MIRRORED)
