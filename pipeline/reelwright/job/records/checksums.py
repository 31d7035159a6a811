"""`frames.md5`: the checksum of every frame of an output, as FFmpeg's framemd5 gives it."""

from collections.abc import Iterable

FORMAT_VERSION = 1


def format_checksums(pixel_layout: str, checksums: Iterable[str]) -> bytes:
    lines = (f"{frame}, {checksum}\n" for frame, checksum in enumerate(checksums))
    return f"#format_version: {FORMAT_VERSION}\n#pix_fmt: {pixel_layout}\n#frame, md5\n{''.join(lines)}".encode()


def parse_checksums(data: bytes) -> list[str]:
    return [line.rpartition(" ")[2] for line in data.decode().splitlines() if not line.startswith("#")]
