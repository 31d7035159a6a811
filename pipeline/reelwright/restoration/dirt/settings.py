"""The `[dirt]` table."""

from pathlib import Path

from pydantic import Field

from reelwright.section import Section


class DirtSettings(Section):
    strength: float = Field(0.5, ge=0, le=1)
    """How readily a mark is taken for dirt: 0 repairs nothing, 1 also repairs what is in doubt."""
    weights: Path | None = None
    """A file from `reelwright train judge`, in place of the shipped one."""
