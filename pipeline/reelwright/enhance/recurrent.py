"""OldVSR: bidirectional recurrence of first and second order on flow-warped features."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from reelwright.enhance.drafts import CONTRAST, LEAST_TOLERANCE, Neighbourhood
from reelwright.enhance.filters import detail, pad_edges, sample, smooth
from reelwright.enhance.layers import Gates, Pyramid, Shape, convolution, silent
from reelwright.enhance.tiling import run_tiled, tile_side

OFFSETS = (-2, -1, 1, 2)
# The clues before the flows: detail, the aligned neighbours, the adjacent ones as they are, and which lines are new.
PICTURE_CLUES = len(OFFSETS) + 4
# The root mean square that a state cannot pass. Without a limit it may grow with every picture.
STATE_LIMIT = 4.0


def television_clues(around: Neighbourhood, deinterlaced: Tensor | float) -> Tensor:
    """(16, H, W): the picture's clues, then the flow to each of `OFFSETS`.

    Compression mixes a frame's two fields, and so its moments. The neighbours as they are show what was mixed in.
    """
    reference = around.planes[0]
    fine = detail(reference)
    weights = around.weights(smooth(fine.square(), 2) + 4 * LEAST_TOLERANCE)
    unaligned = around.unaligned()
    pictures = torch.stack([2 * fine, *around.in_slots(3 * weights * around.differences), *unaligned]).div_(CONTRAST)
    lines = torch.zeros_like(reference)[None]
    lines[:, 1::2] = deinterlaced
    still = reference.new_zeros(2, *reference.shape)
    return torch.cat([pictures, lines, *(around.flows.get(offset, still) for offset in OFFSETS)])


class Encoded(NamedTuple):
    features: Tensor
    flows: Tensor
    """At the size of the features."""
    clues: Tensor


class RecurrentNet(nn.Module):
    """(N, T, clues, H, W) to the corrections (N, T, 1, 2H, 2W)."""

    enhancement, scale = "upscale2", 2

    def __init__(self, shape: Shape) -> None:
        super().__init__()
        self.shape = shape
        channels, fold = shape.channels, shape.fold
        self.entry = nn.Conv2d(PICTURE_CLUES, channels, fold + 2, fold, 1)
        self.backward_layer, self.forward_layer = (
            nn.Sequential(nn.Conv2d(inputs * channels, channels, 1), Pyramid(channels, shape.levels))
            for inputs in (3, 4)
        )
        self.merge = nn.Conv2d(2 * channels, channels, 1)
        self.exit = nn.Sequential(silent(convolution(channels, (2 * fold) ** 2)), nn.PixelShuffle(2 * fold))
        self.exit_gates = Gates(channels, PICTURE_CLUES) if shape.gated else None

    def forward(self, clues: Tensor) -> Tensor:
        encoded = [self.encode(frame) for frame in clues.unbind(1)]
        return torch.stack(list(self.corrections(encoded, range(len(encoded)))), 1)

    def encode(self, clues: Tensor) -> Encoded:
        """One picture. Odd sizes grow to fit."""
        fold = self.shape.fold
        clues = pad_edges(clues, 0, -clues.shape[-1] % fold, 0, -clues.shape[-2] % fold)
        own = clues[:, :PICTURE_CLUES].contiguous(memory_format=torch.channels_last)
        return Encoded(self.entry(own), F.avg_pool2d(clues[:, PICTURE_CLUES:], fold) / fold, own.half())

    def corrections(self, encoded: Sequence[Encoded], wanted: range) -> Iterator[Tensor]:
        """Equations 2, 3 and 7, for the `wanted` positions of a window."""
        backward: dict[int, Tensor] = {}
        for time in reversed(range(len(encoded))):
            backward[time] = self._step(self.backward_layer, encoded[time], backward, time, 1)
        forward: dict[int, Tensor] = {}
        for time in range(wanted.stop):
            forward[time] = self._step(self.forward_layer, encoded[time], forward, time, -1, backward[time])
            forward.pop(time - 2, None)
            both = backward.pop(time), forward[time]
            if time in wanted:
                yield self._correction(self.merge(torch.cat(both, 1)), encoded[time].clues)

    def _correction(self, features: Tensor, clues: Tensor) -> Tensor:
        if self.exit_gates is None:
            return self.exit(features)
        return self.exit(features) + F.interpolate(self.exit_gates(features, clues), scale_factor=2, mode="bilinear")

    def _step(
        self,
        layer: nn.Sequential,
        picture: Encoded,
        states: dict[int, Tensor],
        time: int,
        way: int,
        *extra: Tensor,
    ) -> Tensor:
        """Equation 5, then aggregation. Only the aggregation is tiled: motion may cross any tile's edge."""
        features, flows, _ = picture
        inputs = [features]
        for offset in (way, 2 * way):
            if time + offset in states:
                flow = flows[:, 2 * OFFSETS.index(offset) :][:, :2]
                state = sample(states[time + offset].float(), flow, "bilinear")
                inputs.append(state.to(features.dtype, memory_format=torch.channels_last))
            else:
                inputs.append(torch.zeros_like(features))
        mix, pyramid = layer
        assert isinstance(pyramid, Pyramid)
        mixed = mix(torch.cat([*inputs, *extra], 1)).add_(features)
        state = run_tiled(pyramid, mixed, pyramid.margin, pyramid.stride, 1, tile_side(pyramid.margin))
        power = torch.linalg.vector_norm(state, dim=1, keepdim=True).square() / state.shape[1]
        return state * (1 + power / STATE_LIMIT**2).rsqrt()
