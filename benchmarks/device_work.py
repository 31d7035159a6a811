"""What the GPU path asks of a device for each frame, counted on meta tensors. Nothing here is timed."""

import torch
from reelwright.stages.picture import Picture
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch.utils.flop_counter import FlopCounterMode

from reelwright.pixels import PixelFormat
from reelwright.quality.gauge import Gauge
from reelwright.settings import load_settings
from reelwright.stages.order import master_stages
from reelwright.stages.stage import ShotFacts, run_stages

FRAMES = 6
FORMATS = {
    "720×576 grey": (PixelFormat("grey"), 576, 720),
    "1080p 4:2:2, 10 bits": (PixelFormat("yuv", 10, (1, 2), full_range=False), 1080, 1920),
    "4K RGB, 16 bits": (PixelFormat("rgb", 16), 2160, 4096),
}
# An ordinary data-centre card, used at a fraction of its peak, and what Python takes to launch one operation.
FLOPS_A_SECOND, BYTES_A_SECOND, LAUNCH_SECONDS = 5e12, 300e9, 10e-6


class Traffic(TorchDispatchMode):
    operations = moved = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        # Some that count as views, such as `to` and `reshape`, may copy.
        stores = (leaf.untyped_storage() for leaf in tree_leaves(result))
        if not function.is_view or any(store is not args[0].untyped_storage() for store in stores):
            self.operations += 1
            self.moved += sum(leaf.nbytes for leaf in tree_leaves((args, result)) if isinstance(leaf, torch.Tensor))
        return result


def run_on_meta(format, height, width, count=FRAMES):
    """Meta tensors have no values, so this fails on any wait for the device and on any tensor left on the host."""
    dtype = torch.uint8 if format.bits == 8 else torch.uint16
    shapes = [format.plane_shape(plane, height, width) for plane in range(format.colour_planes)]
    planes = tuple(torch.empty(shape, dtype=dtype, device="meta") for shape in shapes)
    pictures = (Picture(index, format, planes, planes) for index in range(count))
    return list(run_stages([*master_stages(load_settings()), Gauge()], pictures, ShotFacts(count), range(count)))


def run(options) -> None:
    print("| frame | operations | GFLOP | GB moved | estimate: frames/s for an actor | for a full GPU |")
    print("| --- " * 6 + "|")
    for name, frame in FORMATS.items():
        with FlopCounterMode(display=False) as flops, Traffic() as traffic:
            run_on_meta(*frame)
        operations, work, moved = (n / FRAMES for n in (traffic.operations, flops.get_total_flops(), traffic.moved))
        busy = work / FLOPS_A_SECOND + moved / BYTES_A_SECOND
        rates = f"{1 / max(busy, operations * LAUNCH_SECONDS):.0f} | {1 / busy:.0f}"
        print(f"| {name} | {operations:.0f} | {work / 1e9:.1f} | {moved / 1e9:.1f} | {rates} |")
