"""Notes how large the judge's features get, from which `dirt.quantised` chooses their steps."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial

import torch
from torch import Tensor, nn

from reelwright.restoration.dirt.judge import Judge

# Of the batches, the share whose extremes all fit. Making room for the rest would coarsen every other value.
COVERED = 0.9


@torch.no_grad()
def feature_ranges(judge: Judge, run_batches: Callable[[], object]) -> dict[str, Tensor]:
    """For each module's input and result, (2, C): the least and the greatest value while `run_batches` runs."""
    seen: dict[str, list[Tensor]] = defaultdict(list)

    def note(name: str, module: nn.Module, inputs: tuple[Tensor], result: Tensor) -> None:
        for key, values in ((f"{name} input", inputs[0]), (name, result)):
            if values.ndim == 4:
                seen[key].append(torch.stack([-values.amin((0, 2, 3)), values.amax((0, 2, 3))]).float())

    with ExitStack() as hooks:
        for name, module in judge.named_modules():
            if name and not isinstance(module, nn.ReLU):
                hooks.enter_context(module.register_forward_hook(partial(note, name)))
        run_batches()
    signs = torch.tensor([[-1], [1]])
    return {name: signs * torch.stack(extremes).quantile(COVERED, 0) for name, extremes in seen.items()}
