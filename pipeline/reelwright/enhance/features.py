"""The learned half of Zhou et al., for the full-size models: alignment and re-weighting again, on features."""

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from reelwright.enhance.filters import sample
from reelwright.enhance.layers import Shape, blocks, convolution, silent

# In features. The pictures come aligned, so little motion is left; a bound also lets tiles overlap by enough.
LONGEST_SHIFT = 2


class SubAlignment(nn.Module):
    """Equations 6 and 7, with one learned offset for each feature vector in place of a deformable convolution."""

    margin = 2 + 1 + 4 + 1 + LONGEST_SHIFT

    def __init__(self, channels: int) -> None:
        super().__init__()
        self.estimate = nn.Sequential(
            convolution(2 * channels, channels), nn.ReLU(), convolution(channels, channels), nn.ReLU()
        )
        self.refine = nn.Sequential(convolution(2 * channels, channels), blocks(channels, 2))
        self.shift = silent(convolution(channels, 2))

    def forward(self, source: Tensor, target: Tensor, earlier: Tensor | None) -> tuple[Tensor, Tensor]:
        """The source moved on to the target, and the motion field for the next use of this step."""
        motion = self.estimate(torch.cat([source, target], 1))
        if earlier is not None:
            motion = self.refine(torch.cat([motion, earlier], 1))
        flow = LONGEST_SHIFT * self.shift(motion).float().tanh()
        return sample(source.float(), flow, "bilinear"), motion


class FeatureFusion(nn.Module):
    def __init__(self, shape: Shape) -> None:
        super().__init__()
        channels, fold, self.reach = shape.channels, shape.fold, shape.reach
        self.extract = nn.Sequential(nn.Conv2d(2, channels, fold + 2, fold, 1), blocks(channels, shape.feature_blocks))
        self.unit = SubAlignment(channels)
        self.fuse = nn.Conv2d((2 * self.reach + 1) * channels, channels, 1)
        self.margin = 2 * shape.feature_blocks + (2 * self.reach - 1) * self.unit.margin + 1

    def forward(self, clues: Tensor) -> Tensor:
        fine, differences = clues[:, :1], clues[:, 1 : 2 * self.reach + 1].split(1, 1)
        reference, *others = (self.extract(torch.cat([fine, change], 1)) for change in (0 * fine, *differences))
        aligned = self._align([reference, *others[: self.reach][::-1]]) + self._align(
            [reference, *others[self.reach :]]
        )
        mean = torch.stack(aligned).mean(0)
        weighted = [by_accuracy(features, reference) * (-(features - mean).square()).exp() for features in aligned]
        return self.fuse(torch.cat([reference, *weighted], 1))

    def _align(self, side: list[Tensor]) -> list[Tensor]:
        """Equations 3 to 5 for the features of one side, the reference first."""
        aligned, motions = [], dict[int, Tensor]()
        for distance in range(1, len(side)):
            moving = side[distance]
            for step in range(distance, 0, -1):
                moving, motions[step] = self.unit(moving, side[step - 1], motions.get(step))
            aligned.append(moving)
        return aligned


def by_accuracy(aligned: Tensor, reference: Tensor) -> Tensor:
    """Equations 9 to 11: each 3×3 patch, averaged by its vectors' likeness to the reference's."""
    height, width = aligned.shape[-2:]
    padded = F.pad(aligned, (1, 1, 1, 1), mode="replicate")
    shifted = [padded[..., row : row + height, column : column + width] for row in range(3) for column in range(3)]
    weights = torch.stack([F.cosine_similarity(features, reference) for features in shifted], 1).softmax(1)
    return torch.stack([features * weights[:, at, None] for at, features in enumerate(shifted)]).sum(0)
