"""Pictures that a browser can show. Before, after and mask are stacked in one, so they cannot fall out of step.

A clip has their difference as a fourth row, because that of two lossy pictures would show the coding's errors.
"""

import io
import itertools
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from fractions import Fraction
from typing import BinaryIO
from weakref import WeakValueDictionary

import av
import cv2
import numpy as np

from reelwright.errors import StoreError
from reelwright.job.records.thumbnails import read_thumbnail
from reelwright.media.orientation import upright
from reelwright.store import MissingError, Store
from reelwright.store.layout import Layout
from reelwright_flows.dashboard.footage import (
    Footage,
    Sides,
    appearance,
    check_inside,
    graded,
    open_footage,
    square_pixels,
)
from reelwright_flows.dashboard.queries import NotFoundError, Row

# A long shot comes in parts, so that the wait for the first one stays short.
CLIP_FRAMES = 96
# Frames per second in the file. The page plays it at the film's own rate.
CLIP_RATE = 24
# Pixels. Four such pictures, stacked, are still within what browsers decode. Stills have the full size.
CLIP_WIDTH, CLIP_HEIGHT = 1280, 720
# Good enough to keep grain; short groups without B-frames make stepping backwards quick.
X264 = {"preset": "superfast", "crf": "17", "g": "12", "bf": "0"}
# In a clip's name: a change to its layout raises it.
CLIP_VERSION = 2
# The same as in screen.js.
DIFFERENCE_GAIN = 4
# More at once would only take the cores from a run.
CLIPS_AT_ONCE = 2

_encoding = threading.Semaphore(CLIPS_AT_ONCE)
_making: WeakValueDictionary[str, threading.Semaphore] = WeakValueDictionary()


def frames_of(shot: Row) -> range:
    return range(shot["first_frame"], shot["first_frame"] + shot["frame_count"])


def still(footage: Footage, frame: int) -> bytes:
    [sides] = footage.read(range(frame, frame + 1))
    return cv2.imencode(".png", np.concatenate(_rows(sides, sides.mask.shape))[..., ::-1])[1].tobytes()


def thumbnail(store: Store, film: str, shot: int) -> bytes | None:
    """The stored one has the frame's own pixels. This one is as a screen is to show it."""
    check_inside(store, Layout(film).thumbnails)
    jpeg = read_thumbnail(store, film, shot)
    found = appearance(store, film)
    if not jpeg or not found:
        return jpeg
    video, look = found
    if not look and not video.display_matrix and (video.sample_aspect or 1) == 1:
        return jpeg
    image = np.asarray(cv2.imdecode(np.frombuffer(jpeg, np.uint8), cv2.IMREAD_COLOR))
    image = graded(image[..., ::-1], look)[..., ::-1] if look else image
    return cv2.imencode(".jpg", upright(square_pixels(image, video), video.display_matrix))[1].tobytes()


def clip(store: Store, shot: Row, part: int) -> bytes:
    """Made when first asked for, and kept in DEST until the film is published again."""
    frames = frames_of(shot)[part * CLIP_FRAMES : (part + 1) * CLIP_FRAMES]
    if not frames:
        raise NotFoundError(f"Shot {shot['shot']} has no part {part}.")
    result = zlib.crc32(shot["run_id"].encode())
    key = f"{Layout(shot['film']).previews}/{frames.start}-{frames.stop}-{result:x}-v{CLIP_VERSION}.mp4"
    check_inside(store, key)
    with _making.setdefault(key, threading.Semaphore()):
        with suppress(MissingError):
            return store.read(key)[0]
        footage = open_footage(store, shot["film"])
        with _encoding:
            video = _encode(footage.read(frames))
        if not footage.notice:
            with suppress(StoreError):  # DEST may be read-only
                store.write(key, video)
        return video


@contextmanager
def h264_preview(sink: BinaryIO, rate: Fraction | int) -> Iterator[Callable[[np.ndarray], None]]:
    """Gives a function that takes each RGB image, of an even size."""
    numbers = itertools.count()

    def write(image: np.ndarray) -> None:
        frame = av.VideoFrame.from_ndarray(cv2.cvtColor(image, cv2.COLOR_RGB2YUV_I420), "yuv420p")
        frame.pts = next(numbers)
        if not frame.pts:
            stream.height, stream.width = image.shape[:2]
        container.mux(stream.encode(frame))

    with av.open(sink, "w", "mp4") as container:
        stream = container.add_stream("libx264", rate, options=X264)
        context = stream.codec_context
        # BT.601 video range, as OpenCV converts, with the sRGB curve, so that a clip looks like its stills.
        context.colorspace, context.color_range, context.color_primaries, context.color_trc = 6, 1, 1, 13
        yield write
        container.mux(stream.encode())


def preview_size(height: float, width: float) -> tuple[int, int]:
    shrink = min(CLIP_WIDTH / width, CLIP_HEIGHT / height, 1)
    return max(round(height * shrink / 2), 1) * 2, max(round(width * shrink / 2), 1) * 2


def _encode(frames: Iterable[Sides]) -> bytes:
    sink = io.BytesIO()
    with h264_preview(sink, CLIP_RATE) as write:
        for sides in frames:
            rows = _rows(sides, preview_size(*sides.mask.shape))
            write(np.concatenate([*rows, cv2.convertScaleAbs(cv2.absdiff(rows[0], rows[1]), alpha=DIFFERENCE_GAIN)]))
    return sink.getvalue()


def _rows(sides: Sides, size: tuple[int, ...]) -> list[np.ndarray]:
    before, after, mask = (
        cv2.resize(image, size[::-1], interpolation=cv2.INTER_AREA) for image in (sides.before, sides.after, sides.mask)
    )
    marked = cv2.compare(mask, 0, cv2.CMP_GT)  # a speck stays marked however much it was shrunk
    return [before, after, cv2.cvtColor(marked, cv2.COLOR_GRAY2RGB)]
