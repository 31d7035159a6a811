"""A DPX scan's headers as an attachment of its FFV1 master, so that DPX frames made from that get them back.

It is a ZIP file. Each member is named by a frame, and holds 2,048 bytes for that frame and each of those after it.
"""

import io
import zipfile
import zlib
from collections.abc import Iterable
from contextlib import suppress
from itertools import count, islice

from av.container import InputContainer
from av.stream import AttachmentStream

from reelwright.media.formats import dpx

NAME, MEDIA_TYPE = "dpx-headers.zip", "application/zip"
MEMBER_FRAMES = 256


def pack(headers: Iterable[bytes]) -> bytes:
    file, padded = io.BytesIO(), (header[: dpx.HEADER_BYTES].ljust(dpx.HEADER_BYTES, b"\0") for header in headers)
    with zipfile.ZipFile(file, "w") as archive:
        for first in count(0, MEMBER_FRAMES):
            if not (member := b"".join(islice(padded, MEMBER_FRAMES))):
                break
            archive.writestr(zipfile.ZipInfo(str(first)), member, zipfile.ZIP_DEFLATED)
    return file.getvalue()


def attached(container: InputContainer) -> bytes:
    streams = (stream for stream in container.streams if isinstance(stream, AttachmentStream))
    return next((stream.data for stream in streams if stream.metadata.get("filename") == NAME), b"")


def header_of(packed: bytes, frame: int) -> bytes:
    """Empty if there is none."""
    with suppress(zipfile.BadZipFile, zlib.error, KeyError), zipfile.ZipFile(io.BytesIO(packed)) as archive:
        place = frame % MEMBER_FRAMES
        return archive.read(str(frame - place))[place * dpx.HEADER_BYTES : (place + 1) * dpx.HEADER_BYTES]
    return b""


def carried_tags(container: InputContainer) -> dict[str, str]:
    header = header_of(attached(container), 0)
    return dpx.tags(header) if dpx.is_header(header) else {}
