"""Small filters and resampling on tensors whose last two dimensions are rows and columns."""

import torch
import torch.nn.functional as F
from torch import Tensor

from reelwright.motion.warp import resize

LANCZOS_LOBES = 3


def pad_edges(image: Tensor, left: int, right: int, top: int, bottom: int) -> Tensor:
    if not (left or right or top or bottom):
        return image
    padded = F.pad(image.reshape(1, -1, *image.shape[-2:]), (left, right, top, bottom), mode="replicate")
    return padded.reshape(*image.shape[:-2], *padded.shape[-2:])


def smooth(image: Tensor, passes: int = 1) -> Tensor:
    """Means over 3×3 pixels, `passes` times over."""
    image = pad_edges(image, passes, passes, passes, passes)
    for _ in range(passes):
        image = (image[..., :-2, :] + image[..., 1:-1, :]).add_(image[..., 2:, :])
        image = (image[..., :-2] + image[..., 1:-1]).add_(image[..., 2:])
    return image.mul_(9.0**-passes)


def detail(image: Tensor) -> Tensor:
    """The image less its local mean. Networks see this, so that brightness means nothing to them."""
    return image - smooth(image, 2)


def shrink(image: Tensor, factor: int) -> Tensor:
    """Means over whole blocks, for (C, H, W)."""
    height, width = image.shape[1:]
    if height % factor or width % factor:
        return F.avg_pool2d(image, factor, ceil_mode=True)
    return resize(image, (height // factor, width // factor))


def stretch(coarse: Tensor, factor: int, size: tuple[int, ...]) -> Tensor:
    """Back from `shrink` to `size`, bilinearly."""
    return resize(coarse, (coarse.shape[1] * factor, coarse.shape[2] * factor))[:, : size[-2], : size[-1]]


def sample(image: Tensor, flow: Tensor, mode: str = "bicubic") -> Tensor:
    """(..., C, H, W) read at each pixel plus its flow, (..., 2, H, W) in pixels."""
    height, width = image.shape[-2:]
    columns = torch.arange(width, device=flow.device) * (2 / width) + (1 / width - 1)
    rows = torch.arange(height, device=flow.device)[:, None] * (2 / height) + (1 / height - 1)
    x, y = flow.unbind(-3)
    grid = torch.stack([torch.add(columns, x, alpha=2 / width), torch.add(rows, y, alpha=2 / height)], -1)
    batch = image.reshape(-1, *image.shape[-3:])
    return F.grid_sample(batch, grid.reshape(-1, height, width, 2), mode, "border", False).reshape(image.shape)


def subpixel_offsets(scale: int, device: torch.device) -> Tensor:
    """Where the centres of the `scale` new pixels lie, from the centre of the old one."""
    return (torch.arange(scale, device=device) + 0.5) / scale - 0.5


def enlarge(image: Tensor, scale: int) -> Tensor:
    """Lanczos interpolation of (H, W)."""
    taps = torch.arange(-LANCZOS_LOBES, LANCZOS_LOBES + 1, device=image.device)
    distance = taps - subpixel_offsets(scale, image.device)[:, None]
    kernel = torch.sinc(distance) * torch.sinc(distance / LANCZOS_LOBES) * (distance.abs() < LANCZOS_LOBES)
    phases, padded = kernel / kernel.sum(1, keepdim=True), pad_edges(image, *[LANCZOS_LOBES] * 4)
    wide = (padded.unfold(1, len(taps), 1) @ phases.T).flatten(1)
    return (phases @ wide.unfold(0, len(taps), 1).mT).flatten(0, 1)
