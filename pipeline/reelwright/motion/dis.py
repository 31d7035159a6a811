"""A flow back end: Kroeger et al., "Fast Optical Flow using Dense Inverse Search", as OpenCV has it."""

import cv2
import numpy as np
import torch
from torch import Tensor

# OpenCV refuses pictures that hold too few patches, so smaller ones are padded to this.
SMALLEST_SIDE = 32
# In pixels between patches of 8. Denser patches and variational refinement double the time and fill no better.
PATCH_STRIDE = 5


class DisFlow:
    """Holds buffers, so each thread needs its own."""

    def __init__(self) -> None:
        self._search = cv2.DISOpticalFlow.create(cv2.DISOPTICAL_FLOW_PRESET_FAST)
        self._search.setFinestScale(0)
        self._search.setPatchStride(PATCH_STRIDE)
        self._search.setGradientDescentIterations(8)
        self._search.setVariationalRefinementIterations(0)

    def __call__(self, first: Tensor, second: Tensor) -> Tensor:
        height, width = first.shape[2:]
        flows = [self._search.calc(a, b, None) for a, b in zip(_as_bytes(first), _as_bytes(second), strict=True)]
        return torch.from_numpy(np.stack(flows)[:, :height, :width].transpose(0, 3, 1, 2).copy()).to(first.device)


def _as_bytes(guides: Tensor) -> np.ndarray:
    images = (guides.cpu().numpy()[:, 0] * 127 + 128).astype(np.uint8)
    return np.pad(images, ((0, 0), *((0, max(0, SMALLEST_SIDE - side)) for side in images.shape[1:])), "edge")
