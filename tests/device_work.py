"""Counts, on any machine, what stages ask of a GPU."""

import weakref
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode  # where torch's manual imports it from

from reelwright.kernels import as_on_a_gpu
from reelwright.pixels import PixelFormat, Planes
from reelwright.stages.batch import DEVICE_GROUP, group_size
from reelwright.stages.runner import run_stages
from reelwright.stages.stage import ShotFacts, Stage
from reelwright.tensor_cache import making_constants

# They need a value from the device before the next launch, or copy from the host's ordinary memory.
_WAITING_OPERATIONS = {"_local_scalar_dense", "nonzero", "masked_select", "equal", "_unique2", "_linalg_check_errors"}
_WAITING_FUNCTIONS = {"numpy", "tolist", "tensor", "new_tensor", "as_tensor", "cpu"}
# These touch only the places that they pick. Sampling reads four values for each, and the others are allowed as much.
_PICKING = {"index", "index_select", "gather", "take", "grid_sampler_2d"}
_PLACING, _READ_FOR_EACH = {"index_put_", "scatter_", "index_copy_"}, 4
_FREE = {"empty", "empty_like", "new_empty", "empty_strided", "_unsafe_view"}


@dataclass(frozen=True)
class DeviceWork:
    launches: float
    """For each frame. An operation counts as one, though a sort or a factorisation may be a few."""
    moved: float
    """Bytes read and written for each frame, as if no cache held any."""
    waits: float
    """For each batch, besides the one for its results."""
    peak: int
    """The most bytes that tensors hold at once. A library's own work space comes on top."""


def count_device_work(stages: Sequence[Stage], pictures: Sequence[Planes], format: PixelFormat) -> DeviceWork:
    """On CPU tensors that take the GPU's way. Weights and constants are made once a process, and do not count."""
    with as_on_a_gpu():
        return _count(stages, pictures, format, _Reads(), "cpu", DEVICE_GROUP)


def count_at_scale(
    stages: Sequence[Stage], sample: Sequence[Planes], format: PixelFormat, frames: int, batch_size: int = DEVICE_GROUP
) -> DeviceWork:
    """The same for a shot of any length and size, on tensors that have no values and need no memory.

    Where a stage asks the device how much there is to do, it is told the most that any picture of `sample` needs.
    """
    with _Reads() as reads:
        deque(run_stages(stages, sample, format, ShotFacts(len(sample)), range(len(sample))), 0)
    return _count(stages, [sample[0]] * frames, format, _Reads(reads.most), "meta", batch_size)


class _Reads(TorchFunctionMode):
    def __init__(self, most: Sequence[int] = ()) -> None:
        super().__init__()
        self.waits, self.most = 0, list(most)

    def __torch_function__(self, function: Callable, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = "" if making_constants() else getattr(function, "__name__", "")
        self.waits += name in _WAITING_FUNCTIONS
        if name == "tolist" and args[0].is_meta:
            return [*self.most, *[0] * len(args[0])][: len(args[0])]
        result = function(*args, **(kwargs or {}))
        if name == "tolist":
            self.most = list(map(max, zip_longest(self.most, result, fillvalue=0)))
        return result


def _count(
    stages: Sequence[Stage], pictures: Sequence[Planes], format: PixelFormat, reads: _Reads, device: str, size: int
) -> DeviceWork:
    frames = len(pictures)
    with reads, _Operations() as work:
        deque(run_stages(stages, pictures, format, ShotFacts(frames), range(frames), device, batch_size=size), 0)
    batches = -(-frames // min(size, group_size(torch.empty(0, device="meta"), pictures[0][0].shape)))
    return DeviceWork(work.launches / frames, work.moved / frames, (work.waits + reads.waits) / batches, work.peak)


class _Operations(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.launches = self.moved = self.waits = self.held = self.peak = 0
        self._known: weakref.WeakSet = weakref.WeakSet()

    def _hold(self, change: int) -> None:
        self.held += change
        self.peak = max(self.peak, self.held)

    def __torch_dispatch__(self, function: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = function.overloadpacket.__name__
        if not name.startswith("upsample"):  # one kernel, though torch also has a recipe for it
            with self:
                if (result := function.decompose(*args, **(kwargs or {}))) is not NotImplemented:
                    return result
        result = function(*args, **(kwargs or {}))
        for storage in (tensor.untyped_storage() for tensor in _tensors(result) if not function.is_view):
            if storage not in self._known:
                self._known.add(storage)
                self._hold(storage.nbytes())
                weakref.finalize(storage, self._hold, -storage.nbytes())
        if function.is_view or torch.Tag.inplace_view in function.tags or name in _FREE or making_constants():
            return result
        by_mask = name.startswith("index") and any(index.dtype == torch.bool for index in _tensors(args[1:2]))
        self.waits += name in _WAITING_OPERATIONS or by_mask
        self.launches += 1
        if name in _PICKING:
            self.moved += min(_bytes(args[0]), _READ_FOR_EACH * _bytes(result)) + _bytes((args[1:], result))
        else:
            self.moved += _READ_FOR_EACH * _bytes(args[1:]) if name in _PLACING else _bytes((args, result))
        return result


def _tensors(values: Any) -> Iterator[Tensor]:
    if isinstance(values, Tensor):
        yield values
    elif isinstance(values, tuple | list):
        for value in values:
            yield from _tensors(value)


def _bytes(values: Any) -> int:
    return sum(min(tensor.nbytes, tensor.untyped_storage().nbytes()) for tensor in _tensors(values))
