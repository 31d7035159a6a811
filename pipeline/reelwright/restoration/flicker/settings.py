"""The `[flicker]` table."""

from pathlib import Path
from typing import Literal

from pydantic import Field

from reelwright.section import Section


class FlickerSettings(Section):
    strength: float = Field(1.0, ge=0, le=1)
    """How much of the flicker is removed: 0 is none, 1 is all."""
    method: Literal["lfista", "profiles", "local", "mains"] = "lfista"
    """lfista: flicker of the film. profiles: grey-level profiles. local: lamps in the scene. mains: slow motion."""
    window: int = Field(24, ge=3, le=60)
    """Pictures on each side that the lfista method averages the brightness over."""
    weights: Path | None = None
    """A file from `reelwright train lfista`, in place of the shipped one."""
