"""For stages whose work fills a device with one picture."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from reelwright.kernels import on_host
from reelwright.stages.batch import Batch
from reelwright.stages.stage import Window


def singly(window: Window, work: Callable[[Window], Batch]) -> Batch:
    """`work` on each picture as a batch of one. It may sum, since no shape then depends on the batch's size."""
    return Batch.joined([work(replace(window, batch=picture)) for picture in window.batch.singles()])


def known_to_be_zero(amounts: Tensor) -> bool:
    """Lets a CPU skip work that would change nothing. A GPU does the work: to ask it would be to wait for it."""
    return on_host(amounts) and not amounts.any()
