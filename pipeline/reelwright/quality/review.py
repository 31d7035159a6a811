"""Which shots a person should look at, and why."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

# Each cause is scored as a multiple of its limit, so that 1 means "look at it" for all of them.
# Expected wrongly repaired pixels, as a fraction of the frame: a 10 × 10 patch in every SD frame.
RISK_LIMIT = 250e-6
# Fraction of one frame. Specks and hairs stay far below it; a splice, a stain or a lost object does not.
LARGE_REPAIR_LIMIT = 0.05
# Fraction of the picture. Occlusion at the edges of moving things takes up to about a quarter.
UNFOLLOWED_LIMIT = 0.4
# Units. A jump of 1% of white from one frame to the next is plain to see.
FLICKER_LIMIT = 0.01
# Fraction of the picture that looked like dirt and was left alone.
DIRT_LEFT_LIMIT = 0.01
# Lines in a frame: one that stays for half of the shot.
SCRATCH_LIMIT = 0.5


@dataclass(frozen=True)
class Review:
    score: float = 0.0
    """The worst cause as a multiple of its limit."""
    cause: str | None = None
    reason: str | None = None
    offset: int = 0
    """The frame of the shot that shows it best."""

    @property
    def needed(self) -> bool:
        return self.score >= 1


def review_shot(frames: Mapping[str, np.ndarray]) -> Review:
    """Judge a shot by its frames' measures, which are NaN where nothing was measured."""
    return max((Review(), *_concerns(frames)), key=lambda review: review.score)


def _concerns(frames: Mapping[str, np.ndarray]) -> Iterator[Review]:
    def concern(cause: str, measure: str, limit: float, reason: str, peak: bool = False) -> Review:
        values = np.nan_to_num(frames[measure])
        value = float(values.max() if peak else values.mean())
        return Review(value / limit, cause, reason.format(value), int(values.argmax()))

    yield concern("risky_repair", "risky_fraction", RISK_LIMIT, "Some repairs may have removed real detail")
    yield concern(
        "large_repair", "repaired_fraction", LARGE_REPAIR_LIMIT, "An unusually large repair: {:.0%} of one frame", True
    )
    yield concern(
        "motion", "unfollowed_fraction", UNFOLLOWED_LIMIT, "Motion could not be followed in {:.0%} of the picture"
    )
    yield concern("flicker", "flicker_after", FLICKER_LIMIT, "Flicker remains: brightness jumps by {:.1%}")
    yield concern("dirt", "doubtful_fraction", DIRT_LEFT_LIMIT, "Possible dirt was left on {:.1%} of the picture")
    yield concern("scratch", "scratches_left", SCRATCH_LIMIT, "A line that may be a scratch was left")
