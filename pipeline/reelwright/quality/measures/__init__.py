"""The measures that the papers report, for `reelwright measure`."""
