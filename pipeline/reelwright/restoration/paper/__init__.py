"""Fulari et al., "Unsupervised Model-based Learning for Simultaneous Video Deflickering and Deblotching"."""

from reelwright.restoration.paper.stage import Paper, PaperSettings

__all__ = ["Paper", "PaperSettings"]
