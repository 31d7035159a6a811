"""Finds every frame of a video stream: from the packets alone where that is exact, else by decoding."""

from array import array
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction

import av
import numpy as np
from av.container import InputContainer

from reelwright.media import limits
from reelwright.media.info import ENTRY_POINT, NO_TIME, FrameIndex
from reelwright.media.read.decoding import configure, decode_numbered, undecodable
from reelwright.media.read.demuxing import demux, open_media, video_stream
from reelwright.media.source import FilmSource

PACKET = np.dtype(
    [(name, np.int64) for name in ("pts", "dts", "duration", "position", "size", "key", "hidden", "corrupt", "skipped")]
)
"""`hidden` lies outside the edit list. `skipped` is the most bytes since the packet before that belong to no packet."""

# One packet is one frame in these, as it is in every codec without motion compensation.
_FRAME_A_PACKET = frozenset({"ffv1", "h264", "hevc", "mpeg1video", "mpeg2video", "vp9", "libdav1d", "png"})
# More than Matroska's cluster and block headers take.
MAX_OVERHEAD_BYTES = 128


@dataclass(frozen=True)
class Timing:
    index: FrameIndex
    notices: tuple[str, ...]


def index_stream(source: FilmSource, stream_index: int, rate: Fraction, interlaced: bool, threads: int) -> Timing:
    entry = source.files[0]
    with open_media(source.store, entry.key, entry.version) as container:
        stream = video_stream(container, stream_index)
        time_base, demuxer = stream.time_base or 1 / rate, container.format.name
        # H.264 may put each field in a packet of its own, and AVI knows nothing of reordering.
        simple = stream.codec.intra_only or stream.name == "ffv1"
        countable = stream.name in _FRAME_A_PACKET and demuxer != "avi" and not (interlaced and stream.name == "h264")
        packets = _list_packets(source, container, stream)
        promised = stream.frames if demuxer == "avi" else (stream.duration or 0) if demuxer == "mxf" else 0
        cues = _cue_times(container, stream) if "matroska" in demuxer and len(packets) else np.empty(0)

    shown = _shown_by_timestamps(packets) if simple or countable else None
    if shown is None:
        shown = np.flatnonzero(packets["hidden"] == 0) if simple else _shown_by_decoding(source, stream_index, threads)
    if not len(shown):
        raise source.fault(undecodable(0))
    step = max(round(1 / rate / time_base), 1)
    timestamps, notices = _timestamps(packets, shown, step, demuxer)
    _check_length(source, packets, shown, step, promised, demuxer)
    if "matroska" in demuxer and (lost := _first_lost_frame(packets, shown, timestamps, cues, step)) is not None:
        raise source.fault(undecodable(lost, "the file is damaged there, and frames are lost"))
    if leading := int(np.count_nonzero(packets["hidden"][: shown.min()] == 0)):
        notices.append(f"its first {leading} packets come before any key frame and give no picture")
    last_duration = int(packets["duration"][shown[-1]])
    duration = last_duration if last_duration > step // 2 else step
    return Timing(FrameIndex(time_base, timestamps, duration, shown, _entry_points(packets, shown)), tuple(notices))


def _list_packets(source: FilmSource, container: InputContainer, stream: av.VideoStream) -> np.ndarray:
    # Only in Matroska do the other streams matter: see `_first_lost_frame`.
    streams = list(container.streams) if "matroska" in container.format.name else [stream]
    rows, count, end, skipped = array("q"), 0, None, 0
    try:
        for packet in demux(container, streams):
            position = -1 if packet.pos is None else packet.pos
            if end is not None:
                skipped = max(skipped, position - end)
            end = max(end or 0, position) + packet.size  # Laced packets share one position.
            if packet.stream_index != stream.index:
                continue
            rows.extend(NO_TIME if time is None else time for time in (packet.pts, packet.dts))
            rows.extend((packet.duration or 0, position, packet.size, packet.is_keyframe, packet.is_discard))
            rows.extend((packet.is_corrupt, skipped))
            count, skipped = count + 1, 0
            if count > limits.MAX_FRAMES:
                raise source.fault(limits.TOO_LONG)
    except av.FFmpegError as error:
        raise source.fault(undecodable(count, "the file is damaged there")) from error
    return np.frombuffer(rows, PACKET)


def _shown_by_timestamps(packets: np.ndarray) -> np.ndarray | None:
    """The packets in the order of showing, if their timestamps leave no doubt of it."""
    visible = np.flatnonzero(packets["hidden"] == 0)
    times = packets["pts"][visible]
    if not len(visible) or not packets["key"][0] or (times == NO_TIME).any() or times.min() < packets["pts"][0]:
        return None
    order = np.argsort(times, kind="stable")
    # No codec reorders by more than 16 frames: more means that the clock jumped back.
    if (np.diff(times[order]) == 0).any() or np.abs(order - np.arange(len(order))).max() > 16:
        return None
    keys_back = np.diff(times[packets["key"][visible] != 0]) < 0
    return None if keys_back.any() else visible[order]


def _shown_by_decoding(source: FilmSource, stream_index: int, threads: int) -> np.ndarray:
    entry = source.files[0]
    shown, refused = array("q"), dict[int, str]()
    with open_media(source.store, entry.key, entry.version) as container:
        stream = video_stream(container, stream_index)
        decoder = configure(stream.codec_context, threads)
        decoder.options |= {"skip_loop_filter": "all"}
        for frame in decode_numbered(decoder, enumerate(demux(container, [stream])), refused):
            shown.append(frame.pts if frame.pts is not None else shown[-1] + 1 if shown else 0)
    frames = np.frombuffer(shown, np.int64)
    # What precedes the first whole picture is the start of a recording, not damage.
    start = frames[: min(2, len(frames))].max(initial=0)
    if failed := [number for number in refused if number > start]:
        raise source.fault(undecodable(int(np.count_nonzero(frames < failed[0])), refused[failed[0]]))
    return frames


def _timestamps(packets: np.ndarray, shown: np.ndarray, step: int, demuxer: str) -> tuple[np.ndarray, list[str]]:
    times = packets["pts"][shown].copy()
    if demuxer == "avi":
        # Its packets are slots in time, which the frames fill in the order of showing.
        times = packets["dts"][np.sort(shown)].copy()
    durations = np.where(packets["duration"][shown] > 0, packets["duration"][shown], step)
    known = np.flatnonzero(times != NO_TIME)
    first = known[0] if len(known) else 0
    times[0] = times[first] - durations[:first].sum() if len(known) else 0
    for frame in np.flatnonzero(times == NO_TIME):
        times[frame] = times[frame - 1] + durations[frame - 1]
    steps = np.diff(times)
    if not len(back := np.flatnonzero(steps <= 0)):
        return times, []
    if len(back) * 4 > len(steps) and not steps[back].any():
        # The container's clock is too coarse for the rate, which `probe` answers.
        return times, []
    if (steps[back] > -4 * step).all():
        # Stray timestamps: the others stay where they are, and in step with the sound.
        counted = np.arange(len(times)) * max(step // 2, 1)
        mended = np.maximum.accumulate(np.sort(times) - counted) + counted
    else:
        mended = np.cumsum([times[0], *np.where(steps > 0, steps, step)])
    return mended, [f"its clock stands still or jumps back at frame {back[0] + 1}; the timestamps were made to rise"]


def _check_length(
    source: FilmSource, packets: np.ndarray, shown: np.ndarray, step: int, promised: int, demuxer: str
) -> None:
    # In a transport stream the mark is for a counter, which also jumps where recordings were joined.
    if demuxer not in ("mpegts", "mpeg") and len(corrupt := np.flatnonzero(packets["corrupt"][shown])):
        raise source.fault(undecodable(int(corrupt[0]), "the file is cut short or damaged there"))
    if demuxer == "dv" and packets["position"][-1] + packets["size"][-1] > source.files[0].size:
        raise source.fault(undecodable(len(shown) - 1, "the file is cut short there"))
    # Capture programs end an AVI with empty slots for dropped frames, so a few missing ones are no proof.
    reached = max(len(packets), int(packets["dts"].max()) + 1)
    if promised <= limits.MAX_FRAMES and promised - reached > (
        0 if demuxer == "mxf" else max(2 * step, promised // 100)
    ):
        raise source.fault(undecodable(len(shown), f"the file promises {promised // step} frames but is cut short"))


def _cue_times(container: InputContainer, stream: av.VideoStream) -> np.ndarray:
    """The times of the key frames that a Matroska file lists. The demuxer reads the list on the first seek."""
    with suppress(av.FFmpegError):
        container.seek(0, stream=stream)
    return np.fromiter((entry.timestamp for entry in stream.index_entries), np.int64)


def _first_lost_frame(
    packets: np.ndarray, shown: np.ndarray, timestamps: np.ndarray, cues: np.ndarray, step: int
) -> int | None:
    """The Matroska demuxer passes over damage in silence. That leaves cues without a frame, or else a hole both in
    time and in the bytes."""
    for frame in np.flatnonzero(np.diff(timestamps) > 1.5 * step) + 1:
        if packets["skipped"][shown[frame - 1] + 1 : shown[frame] + 1].max(initial=0) > MAX_OVERHEAD_BYTES:
            return int(frame)
    times = np.sort(packets["pts"])
    orphans = cues[np.searchsorted(times, cues - step // 2) == np.searchsorted(times, cues + step // 2, "right")]
    return int(np.searchsorted(timestamps, orphans[0])) if len(orphans) else None


def _entry_points(packets: np.ndarray, shown: np.ndarray) -> np.ndarray:
    frames = np.flatnonzero((packets["key"][shown] != 0) & (packets["position"][shown] >= 0))
    points = np.empty(len(frames), ENTRY_POINT)
    points["frame"], points["packet"] = frames, shown[frames]
    for name in ("position", "size", "pts", "dts"):
        points[name] = packets[name][shown[frames]]
    return points
