"""The `[dirt]` table."""

from pathlib import Path

from pydantic import Field

from reelwright.section import Section

# At HD and above, dirt and grain are so many pixels across that half or a third of the size shows them best.
JUDGED_PIXELS = 1_700_000


class DirtSettings(Section):
    strength: float = Field(0.5, ge=0, le=1)
    """How readily a mark is taken for dirt: 0 repairs nothing, 1 also repairs what is in doubt."""
    pixels: int = Field(JUDGED_PIXELS, ge=10_000)
    """Larger frames are judged at a whole fraction of their size, which is quicker, but specks at full size."""
    weights: Path | None = None
    """A file from `reelwright train judge`, in place of the shipped one."""
    census_weights: Path | None = None
    """A file from `reelwright train census`, in place of the shipped one."""
