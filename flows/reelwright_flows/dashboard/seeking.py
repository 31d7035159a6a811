"""Reads a few frames of a master by the times in its manifest. Indexing it first would read every byte of it."""

from collections.abc import Iterator
from fractions import Fraction

import av
import numpy as np

from reelwright.media import FilmSource, Video
from reelwright.media.planes import to_planes
from reelwright.media.read.decoding import configure
from reelwright.media.read.demuxing import open_media
from reelwright.media.read.describe import describe
from reelwright.pixels import Planes
from reelwright.store.manifest import Manifest

Decoded = tuple[Planes, Video]

# Seconds: both the first frame's time and the wanted one's were rounded to 1 ms.
TOLERANCE = 0.002


def frame_times(manifest: Manifest) -> np.ndarray:
    """Seconds from the first frame to each."""
    steps = np.resize(np.array(manifest.timestamps.steps, np.int64), manifest.video.frame_count - 1)
    return np.r_[0, steps].cumsum() * float(Fraction(manifest.timestamps.time_base))


def read_by_time(output: FilmSource, times: np.ndarray, frames: range) -> Iterator[Decoded]:
    [entry], wanted = output.files, frames.start
    damaged = "cannot be read; run `reelwright verify`"
    with open_media(output.store, entry.key, entry.version) as container:
        try:
            stream = container.streams.video[0]
            decoder, tick = configure(stream.codec_context, 1), float(stream.time_base or 1)
            origin = next(container.demux(stream)).pts or 0
            container.seek(origin + int((times[wanted] + TOLERANCE) / tick), stream=stream)
            for packet in container.demux(stream):
                early = times[wanted] - ((packet.pts or 0) - origin) * tick
                if early > TOLERANCE:  # every frame of a master is a key frame, so this one need not be decoded
                    continue
                if early < -TOLERANCE:
                    break
                [frame] = decoder.decode(packet)
                video = describe(frame, decoder, Fraction(24), stream.sample_aspect_ratio)
                yield to_planes(frame, video.format), video
                if (wanted := wanted + 1) == frames.stop:
                    return
        except (av.FFmpegError, IndexError, ValueError) as error:
            raise output.fault(f"frame {wanted} {damaged}") from error
    raise output.fault(f"frame {wanted} {damaged}")
