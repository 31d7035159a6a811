"""Which shots a person should look at, and why."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

# Expected wrongly repaired pixels, as a fraction of the frame: a 6 × 5 patch in every SD frame.
RISK_LIMIT = 75e-6
# The judge errs, and does not know it, where motion is lost. With this fraction unfollowed its doubt is taken as it is.
USUAL_UNFOLLOWED = 0.02
# Fraction of one frame. Specks and hairs stay far below it; a splice, a stain or a lost object does not.
LARGE_LIMIT = 0.05
# Fraction of the picture seen in neither neighbour. The edges of moving things make up a few percent.
UNFOLLOWED_LIMIT = 0.2
# Units. A jump of 1% of white from one frame to the next is plain to see.
FLICKER_LIMIT = 0.01
# The share of a shot's flicker that was left as a fire's. The film's own flicker then stays with it.
FIRELIGHT_LIMIT = 0.4
# Fraction of one frame that looked like dirt and was left alone: a blotch of 30 × 30 pixels at SD.
DIRT_LEFT_LIMIT = 0.002
# Lines in a frame: one that stays for half of the shot.
SCRATCH_LIMIT = 0.5
# Marks in a frame that were left, each counted by its chance of being dirt.
DUST_LEFT_LIMIT = 1.0
# Film is clean if fewer marks than this are repaired in a frame. There one repair that is plain to see needs a look.
CLEAN_MARKS = 0.3
# Units. A larger change of a frame's brightness may have been the scene's own.
CORRECTION_LIMIT = 0.12
# How far above 1 a score can go without a risky repair.
HARMLESS_MARGIN = 0.1
FADED = "The film's colours look faded"


@dataclass(frozen=True)
class Review:
    score: float = 0.0
    """The worst cause, which is at its limit at 1."""
    cause: str | None = None
    reason: str | None = None
    offset: int = 0
    """The frame of the shot that shows it best."""

    @property
    def needed(self) -> bool:
        return self.score >= 1


def review_shot(frames: Mapping[str, np.ndarray]) -> Review:
    """Judge a shot by its frames' measures, which are NaN where nothing was measured."""
    lost_motion = (1 + np.nan_to_num(frames["unfollowed_fraction"]) / USUAL_UNFOLLOWED) / 2
    clean = np.nan_to_num(frames["marks_repaired"]).mean() < CLEAN_MARKS
    frames = {**frames, "risk": frames["risky_fraction"] * lost_motion, "lone": frames["visible_repairs"] * clean}
    return max((Review(), *(sign.review(frames) for sign in _SIGNS)), key=lambda review: review.score)


def with_fading(review: Review, middle: int) -> Review:
    if review.needed:
        return replace(review, reason=f"{review.reason}. {FADED}")
    return Review(1.0, "faded", FADED, middle)


@dataclass(frozen=True)
class _Sign:
    cause: str
    measure: str
    limit: float
    reason: str
    summary: Callable[[np.ndarray], float] = np.mean
    harm: bool = False
    """It estimates picture that was lost. Any other sign hardly passes 1: a missed speck is the lesser evil."""

    def review(self, frames: Mapping[str, np.ndarray]) -> Review:
        values = np.nan_to_num(frames[self.measure])
        value = float(self.summary(values))
        excess = value / self.limit
        score = excess if self.harm or excess <= 1 else 1 + HARMLESS_MARGIN * (1 - 1 / excess)
        return Review(score, self.cause, self.reason.format(value), int(values.argmax()))


_SIGNS = (
    _Sign("concealed", "concealed", 0.5, "Damaged frames were replaced by a neighbour: {:.0f}", np.sum, harm=True),
    _Sign("risky_repair", "risk", RISK_LIMIT, "Some repairs may have removed real detail", harm=True),
    _Sign("lone_repair", "lone", 0.5, "A repair in film that is otherwise clean", np.max, harm=True),
    _Sign("recurring_repair", "recurring_repairs", 1.5, "Repairs recur at one place", np.sum, harm=True),
    _Sign("correction", "flicker_correction", CORRECTION_LIMIT, "A frame's brightness was changed by {:.0%}", np.max),
    _Sign("splice", "splice", 0.01, "A splice was left as it is", np.max),
    _Sign("bump", "bump", 0.01, "One frame jumps by {:.0%} of its height", np.max),
    _Sign("dust", "marks_left", DUST_LEFT_LIMIT, "Dust may remain: about {:.1f} specks a frame"),
    _Sign("large_repair", "repaired_fraction", LARGE_LIMIT, "An unusually large repair: {:.0%} of one frame", np.max),
    _Sign("motion", "unfollowed_fraction", UNFOLLOWED_LIMIT, "Motion could not be followed in {:.0%} of the picture"),
    _Sign("firelight", "firelight", FIRELIGHT_LIMIT, "Flicker was taken for firelight, and left"),
    _Sign("flicker", "flicker_after", FLICKER_LIMIT, "Flicker remains: brightness jumps by {:.1%}"),
    _Sign("dirt", "doubtful_fraction", DIRT_LEFT_LIMIT, "Possible dirt was left on {:.1%} of one frame", np.max),
    _Sign("scratch", "scratches_left", SCRATCH_LIMIT, "A line that may be a scratch was left"),
)
