"""One small picture for each shot, kept in one ZIP file a film so that listing DEST stays quick."""

import io
import zipfile
from collections.abc import Iterable

import cv2
import numpy as np

from reelwright.pixels import PixelFormat, Planes
from reelwright.store.base import MissingError, Store
from reelwright.store.layout import Layout

LONGER_SIDE = 240  # pixels: sharp in a timeline, and about 5 kB
JPEG_QUALITY = 80
DISPLAY_GAMMA = 2.2


def make_thumbnail(planes: Planes, format: PixelFormat) -> bytes:
    height, width = planes[0].shape
    shrink = min(LONGER_SIDE / max(height, width), 1.0)
    size = max(round(width * shrink), 1), max(round(height * shrink), 1)
    channels = []
    for index, plane in enumerate(planes[: format.colour_planes]):
        zero, span = format.levels(index)
        small = cv2.resize(plane, size, interpolation=cv2.INTER_AREA).astype(np.float32)
        channels.append((np.nan_to_num(small) - zero) / span)
    if format.family == "yuv":
        image = cv2.cvtColor(np.dstack([channels[0], channels[2] + 0.5, channels[1] + 0.5]), cv2.COLOR_YCrCb2BGR)
    else:
        image = np.dstack(channels[::-1])
    image = image.clip(0, 1) ** (1 / DISPLAY_GAMMA if format.linear else 1)
    return cv2.imencode(".jpg", (image * 255 + 0.5).astype(np.uint8), [cv2.IMWRITE_JPEG_QUALITY, JPEG_QUALITY])[
        1
    ].tobytes()


def pack_thumbnails(thumbnails: Iterable[bytes]) -> bytes:
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        for shot, jpeg in enumerate(thumbnails):
            archive.writestr(zipfile.ZipInfo(f"{shot}.jpg"), jpeg)
    return packed.getvalue()


def read_thumbnail(store: Store, film: str, shot: int) -> bytes | None:
    """A JPEG of the shot's middle frame, as restored."""
    try:
        with store.open(Layout(film).thumbnails) as file, zipfile.ZipFile(file) as archive:
            return archive.read(f"{shot}.jpg")
    except (MissingError, KeyError, zipfile.BadZipFile):
        return None
