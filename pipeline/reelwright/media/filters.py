"""A straight chain of FFmpeg's filters."""

from collections.abc import Sequence
from fractions import Fraction

import av
import av.filter


class FilterChain:
    """Built for the first frame that it gets. Filters that only set tags copy no pixel."""

    def __init__(self, filters: Sequence[tuple[str, str]]) -> None:
        self._filters = filters
        self._graph: av.filter.Graph | None = None

    def apply(self, frame: av.VideoFrame) -> av.VideoFrame | None:
        if not self._filters:
            return frame
        if self._graph is None:
            self._graph = self._build(frame)
        self._graph.vpush(frame)
        try:
            return self._graph.vpull()
        except av.BlockingIOError:
            return None

    def _build(self, frame: av.VideoFrame) -> av.filter.Graph:
        graph = av.filter.Graph()
        graph.threads = 1
        source = graph.add(
            "buffer",
            video_size=f"{frame.width}x{frame.height}",
            pix_fmt=frame.format.name,
            time_base=str(frame.time_base or Fraction(1, 1000)),
            colorspace=str(int(frame.colorspace)),
            range=str(int(frame.color_range)),
        )
        steps = [graph.add(name, arguments) for name, arguments in self._filters]
        graph.link_nodes(source, *steps, graph.add("buffersink")).configure()
        return graph
