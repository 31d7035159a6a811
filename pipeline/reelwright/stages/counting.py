"""Counts, on any machine, what stages ask of a GPU."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode  # where torch's manual imports it from

from reelwright.kernels import as_on_a_gpu
from reelwright.pixels import PixelFormat, Planes
from reelwright.stages.batch import DEVICE_GROUP
from reelwright.stages.runner import run_stages
from reelwright.stages.stage import ShotFacts, Stage
from reelwright.tensor_cache import making_constants

# They need a value from the device before the next launch, or copy from the host's ordinary memory.
_WAITING_OPERATIONS = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "_unique2", "_linalg_check_errors"}
_WAITING_FUNCTIONS = {"numpy", "tolist", "tensor", "new_tensor", "as_tensor", "cpu"}
# These touch only the places that they pick. Memory comes in sectors, of which a pick is taken to use a quarter.
_PICKING, _PLACING, _SECTOR = {"index", "index_select", "gather", "take"}, {"index_put_", "scatter_", "index_copy_"}, 4
_FREE = {"empty", "empty_like", "new_empty", "empty_strided", "_unsafe_view"}


@dataclass(frozen=True)
class DeviceWork:
    launches: float
    """For each frame. An operation counts as one, though a sort or a factorisation may be a few."""
    moved: float
    """Bytes read and written for each frame, as if no cache held any."""
    waits: float
    """For each batch, besides the one for its results."""


def count_device_work(stages: Sequence[Stage], pictures: Sequence[Planes], format: PixelFormat) -> DeviceWork:
    """On CPU tensors that take the GPU's way. Weights and constants are made once a process, and do not count."""
    frames, batches = len(pictures), -(-len(pictures) // DEVICE_GROUP)
    with as_on_a_gpu(), _Reads() as reads, _Operations() as work:
        for _ in run_stages(stages, pictures, format, ShotFacts(frames), range(frames)):
            pass
    return DeviceWork(work.launches / frames, work.moved / frames, (work.waits + reads.waits) / batches)


class _Reads(TorchFunctionMode):
    waits = 0

    def __torch_function__(self, function: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.waits += getattr(function, "__name__", "") in _WAITING_FUNCTIONS and not making_constants()
        return function(*args, **(kwargs or {}))


class _Operations(TorchDispatchMode):
    launches = moved = waits = 0

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with self:
            if (result := function.decompose(*args, **(kwargs or {}))) is not NotImplemented:
                return result
        result, name = function(*args, **(kwargs or {})), function.overloadpacket.__name__
        if function.is_view or torch.Tag.inplace_view in function.tags or name in _FREE or making_constants():
            return result
        by_mask = name.startswith("index") and any(index.dtype == torch.bool for index in _tensors(args[1:2]))
        self.waits += name in _WAITING_OPERATIONS or by_mask
        self.launches += 1
        if name in _PICKING:
            self.moved += min(_bytes(args[0]), _SECTOR * _bytes(result)) + _bytes((args[1:], result))
        else:
            self.moved += _SECTOR * _bytes(args[1:]) if name in _PLACING else _bytes((args, result))
        return result


def _tensors(values: Any) -> Iterator[Tensor]:
    if isinstance(values, Tensor):
        yield values
    elif isinstance(values, tuple | list):
        for value in values:
            yield from _tensors(value)


def _bytes(values: Any) -> int:
    return sum(min(tensor.nbytes, tensor.untyped_storage().nbytes()) for tensor in _tensors(values))
