"""Finds every frame of a video stream: from the packets alone where that is exact, else by decoding."""

from array import array
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction

import av
import numpy as np
from av.container import InputContainer

from reelwright.media import limits
from reelwright.media.info import ENTRY_POINT, LOST, NO_TIME, FrameIndex, SoundTiming
from reelwright.media.read.decoding import configure, decode_numbered, undecodable
from reelwright.media.read.demuxing import demux, open_video, video_stream
from reelwright.media.read.losses import check_length, lost_frames
from reelwright.media.read.sound import TRACK_SLACK, TrackSurvey, length_notices
from reelwright.media.source import FilmSource

PACKET = np.dtype(
    [(name, np.int64) for name in ("pts", "dts", "duration", "position", "size", "key", "hidden", "corrupt", "skipped")]
)
"""`hidden` lies outside the edit list. `skipped` is the most bytes since the packet before that belong to no packet."""

# One packet is one frame in these, as it is in every codec without motion compensation.
_FRAME_A_PACKET = frozenset({"ffv1", "h264", "hevc", "mpeg1video", "mpeg2video", "vp9", "libdav1d", "png"})
# Seconds. MPEG's clock starts anew where recordings were joined, so a longer step than this is no pause.
LONGEST_PAUSE = 60


@dataclass(frozen=True)
class Timing:
    index: FrameIndex
    sound: SoundTiming
    notices: tuple[str, ...]


def index_stream(
    source: FilmSource, stream_index: int, rate: Fraction, interlaced: bool, threads: int, conceal: bool
) -> Timing:
    with open_video(source) as container:
        stream = video_stream(container, stream_index)
        time_base, demuxer = stream.time_base or 1 / rate, container.format.name
        # H.264 may put each field in a packet of its own, and AVI knows nothing of reordering.
        simple = stream.codec.intra_only or stream.name == "ffv1"
        countable = stream.name in _FRAME_A_PACKET and demuxer != "avi" and not (interlaced and stream.name == "h264")
        sounds = [sound for sound in container.streams.audio if sound.codec_context and sound.sample_rate]
        tracks, notices = {sound.index: TrackSurvey(sound) for sound in sounds}, list[str]()
        listed = len(stream.index_entries)
        packets = _list_packets(source, container, stream, tracks, notices)
        promised = stream.frames if demuxer == "avi" else (stream.duration or 0) if demuxer == "mxf" else 0
        cues = _cue_times(container, stream) if "matroska" in demuxer and len(packets) else np.empty(0)

    shown = _shown_by_timestamps(packets) if simple or countable else None
    if shown is None and simple:
        shown = np.flatnonzero(packets["hidden"] == 0)
    elif shown is None:
        shown = _shown_by_decoding(source, stream_index, threads, packets, conceal)
    if not len(shown):
        raise source.fault(undecodable(0, concealable=False))
    step = max(round(1 / rate / time_base), 1)
    stated = _stated_times(packets, shown, step, demuxer)
    longest = LONGEST_PAUSE / time_base if demuxer in ("mpegts", "mpeg") else np.inf
    timestamps, jumps = _rising(stated, step, float(longest), notices)
    if demuxer == "dv":
        timestamps, jumps = _by_position(packets, timestamps, step)
    shifts = [(int(packets["position"][shown[at]]), int(timestamps[at] - stated[at]) * time_base) for at in jumps]
    empty_slots = check_length(source, packets, shown, step, promised, listed, demuxer)
    if demuxer == "avi" and listed > len(packets):
        notices.append(
            f"its index lists {listed} frames, but only {len(packets)} are there; the sound may be out of step"
        )
    if leading := int(np.count_nonzero(packets["hidden"][: shown.min()] == 0)):
        notices.append(f"its first {leading} packets come before any key frame and give no picture")
    last_duration = int(packets["duration"][shown[-1]])
    duration = (last_duration if last_duration > step // 2 else step) + empty_slots
    lost = lost_frames(source, packets, shown, timestamps, cues, step, demuxer, conceal, notices)
    places = np.searchsorted(timestamps, lost)
    timestamps, shown = np.insert(timestamps, places, lost), np.insert(shown, places, LOST)
    index = FrameIndex(time_base, timestamps, duration, shown, _entry_points(packets, shown))
    seconds = float(int(timestamps[-1] - timestamps[0] + duration) * time_base)
    for number, track in tracks.items():
        if track.seconds and not track.has_gaps:
            notices += length_notices(f"audio track {number}", track.seconds, seconds, TRACK_SLACK)
    sound = SoundTiming(
        with_gaps=tuple(number for number, track in tracks.items() if track.has_gaps or shifts),
        highest_rates={number: track.highest_rate for number, track in tracks.items() if track.highest_rate},
        shifts=tuple(shifts),
    )
    return Timing(index, sound, tuple(notices))


def _list_packets(
    source: FilmSource,
    container: InputContainer,
    stream: av.VideoStream,
    tracks: Mapping[int, TrackSurvey],
    notices: list[str],
) -> np.ndarray:
    # In Matroska every stream matters, since bytes that belong to none are a sign of damage.
    every = "matroska" in container.format.name
    streams = [other for other in container.streams if every or other.index in (stream.index, *tracks)]
    rows, count, end, skipped = array("q"), 0, None, 0
    late = "a sound or subtitle track that begins only in mid-file is left out"
    try:
        for packet in demux(container, streams, lambda: notices.append(late)):
            position = -1 if packet.pos is None else packet.pos
            if end is not None:
                skipped = max(skipped, position - end)
            end = max(end or 0, position) + packet.size  # Laced packets share one position.
            if track := tracks.get(packet.stream_index):
                track.add(packet)
            if packet.stream_index != stream.index:
                continue
            rows.extend(NO_TIME if time is None else time for time in (packet.pts, packet.dts))
            rows.extend((packet.duration or 0, position, packet.size, packet.is_keyframe, packet.is_discard))
            rows.extend((packet.is_corrupt, skipped))
            count, skipped = count + 1, 0
            if count > limits.MAX_FRAMES:
                raise source.fault(limits.TOO_LONG)
    except av.FFmpegError as error:
        raise source.fault(undecodable(count, "the file is damaged there", concealable=False)) from error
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


def _shown_by_decoding(
    source: FilmSource, stream_index: int, threads: int, packets: np.ndarray, conceal: bool
) -> np.ndarray:
    shown, refused = array("q"), dict[int, str]()
    with open_video(source) as container:
        stream = video_stream(container, stream_index)
        decoder = configure(stream.codec_context, threads)
        decoder.options |= {"skip_loop_filter": "all"}
        for frame in decode_numbered(decoder, enumerate(demux(container, [stream])), refused):
            shown.append(frame.pts if frame.pts is not None else shown[-1] + 1 if shown else 0)
    frames = np.frombuffer(shown, np.int64)
    # What precedes the first whole picture is the start of a recording, not damage.
    start = frames[: min(2, len(frames))].max(initial=0)
    for number in sorted({number for number in refused if start < number < len(packets)} - set(shown)):
        times = packets["pts"][np.append(frames, number)]
        timed = (times != NO_TIME).all() and (np.diff(times[:-1]) > 0).all()
        place = int(np.count_nonzero(times[:-1] < times[-1] if timed else frames < number))
        if not conceal:
            raise source.fault(undecodable(place, refused[number]))
        frames = np.insert(frames, place, number)
    return frames


def _stated_times(packets: np.ndarray, shown: np.ndarray, step: int, demuxer: str) -> np.ndarray:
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
    return times


def _rising(times: np.ndarray, step: int, longest: float, notices: list[str]) -> tuple[np.ndarray, list[int]]:
    """Also returns the frames at which the clock was set anew."""
    steps = np.diff(times)
    if not len(jumps := np.flatnonzero((steps <= 0) | (steps > longest))):
        return times, []
    if len(jumps) * 4 > len(steps) and not steps[jumps].any():
        # The container's clock is too coarse for the rate, which `probe` answers.
        return times, []
    how = "jumps ahead" if steps[jumps[0]] > 0 else "stands still or jumps back"
    notices.append(f"its clock {how} at frame {jumps[0] + 1}; the timestamps were made to run on")
    if (np.abs(steps[jumps]) < 4 * step).all():
        # Stray timestamps: the others stay where they are, and in step with the sound.
        counted = np.arange(len(times)) * max(step // 2, 1)
        return np.maximum.accumulate(np.sort(times) - counted) + counted, []
    steps[jumps] = step
    return np.cumsum([times[0], *steps]), (jumps + 1).tolist()


def _by_position(packets: np.ndarray, times: np.ndarray, step: int) -> tuple[np.ndarray, list[int]]:
    """A dropout in a header makes the DV demuxer pass over frames, without counting their time."""
    sizes = packets["size"]
    passed = np.where(sizes[1:] == sizes[:-1], np.diff(packets["position"]) // sizes[1:] - 1, 0).clip(0)
    return times + step * np.cumsum([0, *passed]), (np.flatnonzero(passed) + 1).tolist()


def _cue_times(container: InputContainer, stream: av.VideoStream) -> np.ndarray:
    """The times of the key frames that a Matroska file lists. The demuxer reads the list on the first seek."""
    with suppress(av.FFmpegError):
        container.seek(0, stream=stream)
    return np.fromiter((entry.timestamp for entry in stream.index_entries), np.int64)


def _entry_points(packets: np.ndarray, shown: np.ndarray) -> np.ndarray:
    frames = np.flatnonzero((shown != LOST) & (packets["key"][shown] != 0) & (packets["position"][shown] >= 0))
    points = np.empty(len(frames), ENTRY_POINT)
    points["frame"], points["packet"] = frames, shown[frames]
    for name in ("position", "size", "pts", "dts"):
        points[name] = packets[name][shown[frames]]
    return points
