"""Film restoration: flicker and dirt go, grain, fades and sound stay."""

from typing import TYPE_CHECKING

from reelwright.errors import ReelwrightError

if TYPE_CHECKING:
    from reelwright.api import FilmResult, restore, restore_frames

__all__ = ["FilmResult", "ReelwrightError", "restore", "restore_frames"]


def __getattr__(name: str) -> object:
    """Importing torch takes seconds, which `reelwright --help` must not wait for."""
    if name not in __all__:
        raise AttributeError(f"module 'reelwright' has no attribute {name!r}")
    from reelwright import api

    return getattr(api, name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
