"""The first layers of ResNet-18 (He et al.), whose features stand in for VGG's in OFEP."""

from pathlib import Path

import torch
from huggingface_hub import get_hf_file_metadata, hf_hub_download, hf_hub_url, try_to_load_from_cache
from safetensors import SafetensorError
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn import functional

from reelwright.errors import ReelwrightError, UsageError

HUB_MODEL = "timm/resnet18.a1_in1k"
HUB_FILE = "model.safetensors"
HUB_SECONDS = 20
IMAGENET_MEAN = (0.485, 0.456, 0.406)
IMAGENET_DEVIATION = (0.229, 0.224, 0.225)


class Block(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int = 1) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(inputs, outputs, 3, stride, 1, bias=False)
        self.bn1 = nn.BatchNorm2d(outputs)
        self.conv2 = nn.Conv2d(outputs, outputs, 3, 1, 1, bias=False)
        self.bn2 = nn.BatchNorm2d(outputs)
        shortcut = [nn.Conv2d(inputs, outputs, 1, stride, bias=False), nn.BatchNorm2d(outputs)] if stride > 1 else []
        self.downsample = nn.Sequential(*shortcut)

    def forward(self, features: Tensor) -> Tensor:
        return (self.bn2(self.conv2(self.bn1(self.conv1(features)).relu())) + self.downsample(features)).relu()


class ResNetFeatures(nn.Module):
    """The stem and the first two groups of blocks, under the names that timm and torchvision give them."""

    def __init__(self) -> None:
        super().__init__()
        self.conv1 = nn.Conv2d(3, 64, 7, 2, 3, bias=False)
        self.bn1 = nn.BatchNorm2d(64)
        self.layer1 = nn.Sequential(Block(64, 64), Block(64, 64))
        self.layer2 = nn.Sequential(Block(64, 128, 2), Block(128, 128))

    def forward(self, luma: Tensor) -> Tensor:
        """φ: (N, 1, H, W) in units -> (N, 128, H / 8, W / 8)."""
        mean, deviation = luma.new_tensor([IMAGENET_MEAN, IMAGENET_DEVIATION])[..., None, None]
        stem = self.bn1(self.conv1((luma - mean) / deviation)).relu()
        return self.layer2(self.layer1(functional.max_pool2d(stem, 3, 2, 1)))


def fetch_resnet() -> Path:
    """The weights in the Hugging Face cache. The hub is asked only if they are not there yet."""
    cached = try_to_load_from_cache(HUB_MODEL, HUB_FILE)
    if isinstance(cached, str):
        return Path(cached)
    try:
        # Without a network this fails at once, where the download would retry for half a minute.
        get_hf_file_metadata(hf_hub_url(HUB_MODEL, HUB_FILE), timeout=HUB_SECONDS)
        return Path(hf_hub_download(HUB_MODEL, HUB_FILE))
    except Exception as error:  # The client lets those of its HTTP library through, which has changed before.
        raise ReelwrightError(
            f"{HUB_MODEL} could not be fetched from Hugging Face ({type(error).__name__}); "
            f"give a copy of its {HUB_FILE} with --resnet"
        ) from error


def load_resnet(path: Path) -> ResNetFeatures:
    with torch.device("meta"):
        network = ResNetFeatures()
    try:
        tensors = load_file(path)
        network.load_state_dict({name: tensors[name] for name in network.state_dict()}, assign=True)
    except (OSError, SafetensorError, KeyError, RuntimeError) as error:
        raise UsageError(f"{path}: cannot be read as ResNet-18 weights; give the {HUB_FILE} of {HUB_MODEL}") from error
    return network.float().eval().requires_grad_(False)
