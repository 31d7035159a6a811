"""Training for the enhancement networks."""

from reelwright.training.enhance.loop import train
from reelwright.training.enhance.recipe import MODELS

__all__ = ["MODELS", "train"]
