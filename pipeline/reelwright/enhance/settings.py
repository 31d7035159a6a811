"""The `[enhance]` table, and the stages that it asks for."""

from pathlib import Path
from typing import TYPE_CHECKING, Literal

from reelwright.section import Section

if TYPE_CHECKING:
    from reelwright.stages.stage import Stage


class EnhanceSettings(Section):
    """The enhanced copy, which is made from the master and never replaces it."""

    denoise: bool = False
    """Remove noise and grain. The level is estimated from the film."""
    deblur: bool = False
    """Undo motion blur."""
    deinterlace: bool = False
    """Make interlaced pictures progressive, at the same frame rate. The field order is detected."""
    upscale: Literal[1, 2, 4] = 1
    """2 is for old, compressed television and 4 for clean pictures. Both deinterlace first, where that is needed."""
    denoise_weights: Path | None = None
    """From `reelwright train denoise`, in place of the shipped weights."""
    deblur_weights: Path | None = None
    """From `reelwright train deblur`."""
    deinterlace_weights: Path | None = None
    """From `reelwright train deinterlace`."""
    upscale_weights: Path | None = None
    """From `reelwright train upscale2` or `upscale4`, whichever `upscale` asks for."""

    @property
    def progressive(self) -> bool:
        """Whether the result is progressive, whatever the source is."""
        return self.deinterlace or self.upscale > 1

    @property
    def enabled(self) -> bool:
        return self.denoise or self.deblur or self.progressive


def stages_for(settings: EnhanceSettings) -> "list[Stage]":
    """Fields and blends are parted before anything mixes lines or frames, and noise goes before it is sharpened."""
    if not settings.enabled:
        return []
    from reelwright.enhance.blending import Unblend
    from reelwright.enhance.smearing import Unsmear
    from reelwright.enhance.stages import Deblur, Denoise, UpscaleByFour
    from reelwright.enhance.television import Deinterlace, UpscaleByTwo

    choices = [
        (settings.progressive, Deinterlace(settings.deinterlace_weights)),
        (settings.deblur, Unblend()),
        (settings.denoise, Denoise(settings.denoise_weights)),
        (settings.deblur, Unsmear()),
        (settings.deblur, Deblur(settings.deblur_weights)),
        (settings.upscale == 2, UpscaleByTwo(settings.upscale_weights)),
        (settings.upscale == 4, UpscaleByFour(settings.upscale_weights)),
    ]
    return [stage for chosen, stage in choices if chosen]
