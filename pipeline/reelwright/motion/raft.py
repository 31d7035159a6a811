"""An optional flow back end: Teed and Deng's RAFT, as torchvision has it.

No weights ship. It loads the state dict of `raft_large` or `raft_small`, saved as safetensors.
"""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from types import ModuleType

from safetensors import SafetensorError, safe_open
from torch import Tensor, nn
from torch.nn import functional

from reelwright.errors import UsageError
from reelwright.motion.warp import size_of
from reelwright.weights import load_weights

# RAFT takes sides that are multiples of the first, and no shorter than the second.
SCALE, SMALLEST_SIDE = 8, 128


class RaftFlow:
    def __init__(self, weights: Path) -> None:
        self._weights, self._build = weights, _large
        # A file that cannot be read is reported when it is loaded.
        with suppress(OSError, SafetensorError), safe_open(weights, "pt") as file:
            if "mask_predictor.conv.weight" not in set(file.keys()):
                self._build = _small

    def __call__(self, first: Tensor, second: Tensor) -> Tensor:
        height, width = size_of(first)
        rows, columns = (max(-side % SCALE, SMALLEST_SIDE - side) for side in (height, width))
        padded = (functional.pad(guides, (0, columns, 0, rows), mode="replicate") for guides in (first, second))
        model = load_weights(self._build, self._weights, first.device)
        with first.device:  # or it makes its grids on the host, and waits for each copy
            flows = model(*(guides.expand(-1, 3, -1, -1) for guides in padded))
        return flows[-1][..., :height, :width].contiguous()


def _large(metadata: Mapping[str, str]) -> nn.Module:
    return _models().raft_large()


def _small(metadata: Mapping[str, str]) -> nn.Module:
    return _models().raft_small()


def _models() -> ModuleType:
    try:
        from torchvision.models import optical_flow
    except (ImportError, RuntimeError) as error:  # the second if it was built for another torch
        raise UsageError(
            f"the raft back end needs torchvision, which cannot be imported ({error}); "
            "install it from the same index as torch, or choose another motion.backend"
        ) from error
    return optical_flow
