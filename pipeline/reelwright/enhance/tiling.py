"""Runs a convolutional network on a large frame piece by piece, with the result that it has on the whole."""

from collections.abc import Callable
from itertools import pairwise

from torch import Tensor

from reelwright.enhance.filters import pad_edges

# Features each way. A layer's result then stays under 32 MB, above which the allocator maps fresh pages for it.
TILE = 384
# A network that sees far gets larger tiles, this many margins wide, but of no more than twice the usual side.
MARGINS_PER_TILE = 8


def tile_side(margin: int, fold: int = 1) -> int:
    """In input pixels, of which `fold` each way share one feature."""
    return min(max(TILE * fold, MARGINS_PER_TILE * margin), 2 * TILE)


def run_tiled(
    network: Callable[[Tensor], Tensor], inputs: Tensor, margin: int, stride: int, scale: int, tile: int
) -> Tensor:
    """`margin` is how far the network sees, and `stride` the grid that its coarsest level lies on.

    Tiles overlap by the whole margin and start on that grid, so there is no seam to blend.
    """
    height, width = inputs.shape[-2:]
    inputs = pad_edges(inputs, 0, -width % stride, 0, -height % stride)
    if max(height, width) <= tile:
        return network(inputs)[..., : height * scale, : width * scale]
    margin += -margin % stride
    result = None
    for top, bottom in _spans(height, tile, stride):
        for left, right in _spans(width, tile, stride):
            above, before = min(top, margin), min(left, margin)
            piece = network(inputs[..., top - above : bottom + margin, left - before : right + margin])
            if result is None:
                result = piece.new_empty(*piece.shape[:-2], inputs.shape[-2] * scale, inputs.shape[-1] * scale)
            inner = piece[..., above * scale :, before * scale :][
                ..., : (bottom - top) * scale, : (right - left) * scale
            ]
            result[..., top * scale : bottom * scale, left * scale : right * scale] = inner
    assert result is not None
    return result[..., : height * scale, : width * scale]


def _spans(length: int, tile: int, stride: int) -> list[tuple[int, int]]:
    """Nearly equal spans on the stride's grid."""
    cells, count = -(-length // stride), -(-length // tile)
    edges = sorted({cells * position // count * stride for position in range(count + 1)})
    return list(pairwise(edges))
