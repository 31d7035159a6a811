"""Films that are stored as one image file a frame."""

import posixpath
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

import numpy as np

from reelwright.errors import FilmError
from reelwright.media import limits, timecode
from reelwright.media.formats.still import DamagedImageError, Still, UnsupportedImageError
from reelwright.media.info import FilmInfo, FrameIndex, Video
from reelwright.media.rates import DEFAULT_RATE, exact_rate
from reelwright.media.read.decoding import CONCEAL_ADVICE, undecodable
from reelwright.media.read.stills import read_still
from reelwright.media.source import FilmSource
from reelwright.media.suffixes import UNREAD_FRAMES, suffix_of


def probe_sequence(source: FilmSource, given_rate: Fraction | None, conceal: bool) -> FilmInfo:
    if advice := UNREAD_FRAMES.get(suffix := suffix_of(source.files[0].key)):
        raise source.fault(f"{suffix[1:].upper()} frames are not supported; {advice}")
    _check_numbers(source, conceal)
    count = source.numbers[-1] - source.numbers[0] + 1
    if count > limits.MAX_FRAMES:
        raise source.fault(limits.TOO_LONG)
    damaged = []
    for first in range(min(count, limits.MAX_CONCEALED_FILES + 1) if conceal else 1):
        if not isinstance(still := read_frame(source, first), FilmError):
            break
        damaged.append(still)
    else:
        raise damaged[0]
    notices = list(still.notices)
    rate = given_rate or (exact_rate(Fraction(still.rate)) if 1 <= still.rate <= limits.MAX_RATE else None)
    if rate is None and count > 1:
        notices.append(f"its frames give no rate, so {DEFAULT_RATE} a second is assumed; set another with --frame-rate")
    video = replace(still.video, rate=rate or DEFAULT_RATE)
    start = None if still.timecode is None else timecode.from_word(still.timecode, video.rate)
    if start and first:
        start = timecode.later(start, -first, video.rate)
    places = np.array(source.places) if source.places else np.arange(count + 1)
    index = replace(
        FrameIndex.regular(count, video.rate), timestamps=places[:-1], last_duration=int(np.diff(places)[-1])
    )
    return FilmInfo(
        video, index, count, float(int(places[-1]) / video.rate), still.codec, 0, start, tuple(notices), still.tags
    )


def read_frame(source: FilmSource, frame: int, film: Video | None = None) -> Still | FilmError:
    """Damage is returned, since it may be concealed. What is not supported is raised."""
    entry = source.frame_file(frame)
    if not source.has_frame(frame):
        return source.fault(f"frame {frame} ({source.frame_name(frame)}) is missing; copy it in")
    if entry.size > limits.MAX_FRAME_FILE:
        raise source.fault(f"a frame's file may have at most {limits.MAX_FRAME_FILE:,} bytes", entry)
    try:
        return read_still(source.read_file(entry), film)
    except DamagedImageError as error:
        return source.fault(undecodable(frame, str(error)), entry)
    except UnsupportedImageError as error:
        raise source.fault(str(error), entry) from error


def _check_numbers(source: FilmSource, conceal: bool) -> None:
    for (number, entry), (following, later) in pairwise(zip(source.numbers, source.files, strict=True)):
        missing = following - number - 1
        if 0 <= missing <= (limits.MAX_CONCEALED_FILES if conceal else 0):
            continue
        before, after = posixpath.basename(entry.key), posixpath.basename(later.key)
        if following == number:
            raise source.fault(f"{before} and {after} are both frame {number}; remove one")
        name = source.frame_name(source.first + number + 1 - source.numbers[0])
        more = f", and {missing - 1} more before {after}" if missing > 1 else ""
        way_on = f", or {CONCEAL_ADVICE}" if missing <= limits.MAX_CONCEALED_FILES else ""
        raise source.fault(f"frame {number + 1} ({name}) is missing{more}; copy it in, or renumber the frames{way_on}")
