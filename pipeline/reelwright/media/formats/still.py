"""What the reader of an image format gives, or raises."""

from dataclasses import dataclass, field

from reelwright.media import limits
from reelwright.media.info import Video
from reelwright.pixels import Planes


@dataclass(frozen=True)
class Still:
    planes: Planes
    video: Video
    codec: str
    notices: tuple[str, ...] = ()
    rate: float = 0.0
    """As its header states it; 0 if it does not."""
    timecode: int | None = None
    """SMPTE's word."""
    tags: dict[str, str] = field(default_factory=dict)


class DamagedImageError(Exception):
    """The file is not as it was written."""


class UnsupportedImageError(Exception):
    """The file may well be intact. The message says what it holds, and what to do."""


def unsupported(what: str, advice: str = "convert it to 16-bit RGB or grey TIFF first") -> UnsupportedImageError:
    return UnsupportedImageError(f"it holds {what}, which is not supported; {advice}")


def check_size(width: int, height: int) -> None:
    if not limits.fits(width, height):
        raise UnsupportedImageError(f"it is {width}×{height}, but {limits.TOO_LARGE}")
