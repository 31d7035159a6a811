"""Sends a chunk to the node whose scan has decoded most of its frames."""

from collections.abc import Sequence
from typing import Any

from reelwright.job.runner import Task
from reelwright_flows.cluster.batch import Placement


class ScannedFrames:
    """Where one film was scanned. A task that reads frames names them as its `span`."""

    def __init__(self) -> None:
        self._nodes: dict[range, str] = {}

    def note(self, scan: Sequence[Task[Any]], places: Placement) -> None:
        self._nodes |= {span: places.used[index] for index, span in _spans(scan).items()}

    def placement(self, chunks: Sequence[Task[Any]]) -> Placement:
        wanted = {}
        for index, span in _spans(chunks).items():
            shared = {scanned: min(span.stop, scanned.stop) - max(span.start, scanned.start) for scanned in self._nodes}
            if shared and shared[best := max(shared, key=shared.__getitem__)] > 0:
                wanted[index] = self._nodes[best]
        return Placement(wanted)


def _spans(tasks: Sequence[Task[Any]]) -> dict[int, range]:
    return {index: span for index, task in enumerate(tasks) if (span := getattr(task, "span", None))}
