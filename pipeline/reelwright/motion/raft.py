"""An optional flow back end: Teed and Deng, "RAFT: Recurrent All-Pairs Field Transforms for Optical Flow".

No weights ship. It loads the state dict of torchvision's `raft_large` or `raft_small`, saved as safetensors.
"""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor, nn
from torch.nn import functional

from reelwright.motion.raft_layers import GatedUnit, MotionEncoder, Update, encoder, mask_predictor
from reelwright.motion.warp import pixel_grid, size_of
from reelwright.weights import load_weights

SCALE = 8
LEVELS = 4
UPDATES = 12
# The coarsest level of matches needs two cells each way.
SMALLEST_SIDE = SCALE * 2**LEVELS
# The published weights were trained with the upsampling scores scaled by this.
MASK_GAIN = 0.25


class Raft(nn.Module):
    def __init__(self, small: bool) -> None:
        super().__init__()
        self.radius, self.hidden = (3, 96) if small else (4, 128)
        matches = LEVELS * (2 * self.radius + 1) ** 2
        if small:
            self.feature_encoder = encoder((32, 32, 64, 96, 128), nn.InstanceNorm2d, narrow=True)
            self.context_encoder = encoder((32, 32, 64, 96, 160), nn.Identity, narrow=True)
            motion, units = MotionEncoder((matches, 96), (64, 32), 82), [GatedUnit(146, self.hidden, (3, 3))]
        else:
            self.feature_encoder = encoder((64, 64, 96, 128, 256), nn.InstanceNorm2d, narrow=False)
            self.context_encoder = encoder((64, 64, 96, 128, 256), nn.BatchNorm2d, narrow=False)
            motion = MotionEncoder((matches, 256, 192), (128, 64), 128)
            units = [GatedUnit(256, self.hidden, kernel) for kernel in ((1, 5), (5, 1))]
        self.update_block = Update(motion, units, self.hidden, 128 if small else 256)
        self.mask_predictor = None if small else mask_predictor(self.hidden, SCALE)

    def forward(self, first: Tensor, second: Tensor) -> Tensor:
        """The flow between pictures (N, 3, H, W) in -1..1, whose sides are multiples of `SCALE`."""
        pyramid = match_pyramid(self.feature_encoder(first), self.feature_encoder(second))
        state, context = self.context_encoder(first).tensor_split([self.hidden], dim=1)
        state, context, flow = state.tanh(), context.relu(), torch.zeros_like(state[:, :2])
        for _ in range(UPDATES):
            state, flow = self.update_block(state, context, flow, look_up(pyramid, flow, self.radius))
        if self.mask_predictor is None:
            return SCALE * functional.interpolate(flow, size_of(first), mode="bilinear", align_corners=True)
        return convex_upsample(flow, MASK_GAIN * self.mask_predictor(state))


def match_pyramid(first: Tensor, second: Tensor) -> list[Tensor]:
    """For each cell of `first`, how well every cell of `second` matches: (N·h·w, 1, h, w), and coarser."""
    matches = torch.einsum("ncyx,ncvu->nyxvu", first, second) / first.shape[1] ** 0.5
    pyramid = [matches.reshape(-1, 1, *size_of(second))]
    while len(pyramid) < LEVELS:
        pyramid.append(functional.avg_pool2d(pyramid[-1], 2))
    return pyramid


def look_up(pyramid: list[Tensor], flow: Tensor, radius: int) -> Tensor:
    """The matches around where each cell lands, as channels: by level, then by x, then by y."""
    side = 2 * radius + 1
    landing = (flow + pixel_grid(size_of(flow), flow.device)).permute(0, 2, 3, 1).reshape(-1, 1, 1, 2)
    around = (pixel_grid((side, side), flow.device) - radius).permute(2, 1, 0)
    found = []
    for level, matches in enumerate(pyramid):
        (height, width), (x, y) = size_of(matches), (landing / 2**level + around).unbind(-1)
        grid = torch.stack([2 * x / (width - 1) - 1, 2 * y / (height - 1) - 1], dim=-1)
        found.append(functional.grid_sample(matches, grid, align_corners=True).flatten(1))
    return torch.cat(found, dim=1).view(len(flow), *size_of(flow), -1).permute(0, 3, 1, 2)


def convex_upsample(flow: Tensor, scores: Tensor) -> Tensor:
    """Each fine vector is a weighted mean of the nine coarse ones around it."""
    nine = functional.unfold(SCALE * flow, 3, padding=1).view(len(flow), 2, 9, *size_of(flow))
    fine = torch.einsum("ncvyx,nvpyx->ncpyx", nine, scores.unflatten(1, (9, SCALE**2)).softmax(dim=1))
    return functional.pixel_shuffle(fine.flatten(1, 2), SCALE)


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
        return model(*(guides.expand(-1, 3, -1, -1) for guides in padded))[..., :height, :width].contiguous()


def _large(metadata: Mapping[str, str]) -> Raft:
    return Raft(small=False)


def _small(metadata: Mapping[str, str]) -> Raft:
    return Raft(small=True)
