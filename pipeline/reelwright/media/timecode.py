"""SMPTE timecode as text, as a count of frames, and as the word that DPX and EXR store."""

import re
from fractions import Fraction

PATTERN = re.compile(r"(\d\d):(\d\d):(\d\d)([:;.])(\d{2,3})")
# The word counts up to 30 frames a second, and pairs of frames up to twice that.
SINGLE_FRAMES, FASTEST_RATE = 30, 60
_DROP_FRAME = 0x40


def count_frames(timecode: str, rate: Fraction) -> int:
    """Since midnight."""
    hours, minutes, seconds, frames, dropped = _fields(timecode, rate)
    minutes += 60 * hours
    return (60 * minutes + seconds) * _base(rate) + frames - dropped * (minutes - minutes // 10)


def later(first: str, frames: int, rate: Fraction) -> str:
    base, dropped, count = _base(rate), _fields(first, rate)[-1], count_frames(first, rate) + frames
    tens, rest = divmod(count, 600 * base - 9 * dropped)
    count += dropped * (9 * tens + max(rest - dropped, 0) // (60 * base - dropped))
    seconds, frame = divmod(count, base)
    return f"{seconds // 3600 % 24:02}:{seconds // 60 % 60:02}:{seconds % 60:02}{';' if dropped else ':'}{frame:02}"


def to_word(timecode: str, rate: Fraction) -> int:
    *clock, frame, dropped = _fields(timecode, rate)
    frame, second_of_pair = divmod(frame, 2 if _base(rate) > SINGLE_FRAMES else 1)
    word = int("".join(f"{field:02}" for field in (*clock, frame)), 16)
    return word | (_DROP_FRAME if dropped else 0) | second_of_pair << _pair_bit(_base(rate))


def from_word(word: int, rate: Fraction) -> str | None:
    digits = f"{word & 0x3F7F7F3F:08x}"
    if not digits.isdigit():
        return None
    frames = int(digits[6:])
    if SINGLE_FRAMES < (base := _base(rate)) <= FASTEST_RATE and 2 * frames < base:
        frames = 2 * frames + (word >> _pair_bit(base) & 1)
    return f"{digits[:2]}:{digits[2:4]}:{digits[4:6]}{';' if word & _DROP_FRAME else ':'}{frames:02}"


def _fields(timecode: str, rate: Fraction) -> tuple[int, int, int, int, int]:
    """Hours, minutes, seconds, frames, and how many numbers drop-frame counting leaves out of a minute."""
    match = PATTERN.fullmatch(timecode)
    assert match, timecode
    dropped = _base(rate) // 15 if match[4] != ":" and _base(rate) % 30 == 0 else 0
    return int(match[1]), int(match[2]), int(match[3]), int(match[5]), dropped


def _base(rate: Fraction) -> int:
    return max(round(rate), 1)


def _pair_bit(base: int) -> int:
    return 31 if base == 50 else 15
