"""CMX 3600 edit decision lists: a film's cuts from one, and its shots as one."""

import re
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import opentimelineio as otio
from opentimelineio.opentime import RationalTime, TimeRange
from otio_cmx3600_adapter import cmx_3600

from reelwright.errors import FilmError
from reelwright.media import timecode
from reelwright.numbering import Numbering

SMPTE_BASES = (24, 25, 30, 48, 50, 60)


def read_cuts(text: str, name: str, numbering: Numbering) -> tuple[int, ...]:
    """Where the picture's events begin, unless by a dissolve or a wipe."""
    if re.search(r"^\s*FCM:\s*DROP", text, re.MULTILINE):  # the adapter goes by the semicolon alone
        text = re.sub(r"(\d\d:\d\d:\d\d):(\d\d)", r"\1;\2", text)
    rate = _edl_rate(numbering, dropping=bool(re.search(r"\d\d:\d\d;\d\d", text)))
    try:
        timeline = cmx_3600.read_from_string(text.replace("\x1a", ""), rate, ignore_timecode_mismatch=True)
    except (otio.exceptions.OTIOError, ValueError, IndexError, AttributeError, RuntimeError) as error:
        raise FilmError(f"{name}: not a CMX 3600 EDL at {float(numbering.rate):g} frames a second ({error})") from error
    tracks = timeline.video_tracks()
    if not tracks:
        raise FilmError(f"{name}: it has no picture events; export the video track, or move the file away")
    track = tracks[0]
    origin = -track.source_range.start_time if track.source_range else RationalTime(0, rate)
    own = replace(numbering, first_timecode=origin.to_timecode(rate, None))
    places = track.range_of_all_children()
    events = [
        (event, places[event])
        for before, event in zip([None, *track], track, strict=False)
        if isinstance(event, otio.schema.Clip) and not isinstance(before, otio.schema.Transition)
    ]

    def frame(time: RationalTime, clock: Numbering = numbering) -> int:
        return clock.frame_at(time.to_timecode(rate, None))

    record = [frame(origin + place.start_time) for _, place in events]
    source = [frame(event.source_range.start_time) for event, _ in events]
    from_its_start = [frame(origin + place.start_time, own) for _, place in events]
    length = frame(origin + track.duration(), own)
    # The list is of this very film; or the film is part of its timeline; or its events were cut from the film.
    readings = (
        (from_its_start, length == numbering.count),
        (record, True),
        (source, source == sorted({*source})),
        (from_its_start, not numbering.first_timecode),
    )
    for cuts, plausible in readings:
        if plausible and max(cuts) < numbering.count:
            return tuple(sorted({*cuts} - {0}))
    last = timecode.later(numbering.start, numbering.count - 1, numbering.rate)
    raise FilmError(f"{name}: its events lie outside the film, which runs from {numbering.start} to {last}")


def write_edl(film: str, shots: Sequence[range], numbering: Numbering) -> bytes:
    """One event for each shot, with the film's own timecode on both sides."""
    dropping = numbering.start[8] != ":"
    rate, name = _edl_rate(numbering, dropping), " ".join(film.split())
    first = _time(numbering.start, rate)

    def time(frame: int) -> RationalTime:
        return _time(timecode.later(numbering.start, frame, numbering.rate), rate)

    track = otio.schema.Track(source_range=TimeRange(-first, RationalTime(0, rate)))
    for shot in shots:
        start, stop = time(shot.start), time(shot.stop)
        length = stop - start if stop > start else stop + RationalTime(24 * 3600 * round(rate), rate) - start
        metadata = {"cmx_3600": {"reel": "AX"}}
        track.append(otio.schema.Clip(name, source_range=TimeRange(start, length), metadata=metadata))
    events = cmx_3600.write_to_string(otio.schema.Timeline(tracks=[track]), rate)
    return f"TITLE: {name}\nFCM: {'DROP' if dropping else 'NON-DROP'} FRAME\n\n{events}".encode(errors="replace")


def _edl_rate(numbering: Numbering, dropping: bool) -> float:
    """OpenTimelineIO knows no silent speeds, so their timecodes go through it as those of the next rate above."""
    base = next((base for base in SMPTE_BASES if base >= round(numbering.rate)), None)
    if base is None:
        raise FilmError(f"an EDL cannot count {float(numbering.rate):g} frames a second")
    return float(Fraction(base * 1000, 1001)) if dropping and base % 30 == 0 else base


def _time(code: str, rate: float) -> RationalTime:
    return RationalTime.from_timecode(code.replace(".", ";"), rate)
