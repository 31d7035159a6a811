"""Rectangles in the frame as it is stored, which records use, and as it is shown, which may be turned or mirrored."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from reelwright.media import Video
from reelwright.media.orientation import on_its_side, upright


class Rectangle(NamedTuple):
    left: int
    top: int
    width: int
    height: int

    @classmethod
    def of(cls, row: Mapping[str, Any]) -> Self:
        return cls(*(row[name] for name in cls._fields))

    def shown(self, video: Video) -> "Rectangle":
        return self._mirrored(video)._turned(video)

    def stored(self, video: Video) -> "Rectangle":
        return self._turned(video)._mirrored(video)

    def _turned(self, video: Video) -> "Rectangle":
        return Rectangle(self.top, self.left, self.height, self.width) if on_its_side(video.display_matrix) else self

    def _mirrored(self, video: Video) -> "Rectangle":
        bottom, right = divmod(upright(np.arange(4).reshape(2, 2), video.display_matrix)[0, 0], 2)
        left = video.width - self.left - self.width if right else self.left
        return self._replace(left=left, top=video.height - self.top - self.height if bottom else self.top)
