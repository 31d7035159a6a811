"""Dirt: found against the aligned neighbours, judged by a small network, and filled from them."""
