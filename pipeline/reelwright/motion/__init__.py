"""Optical flow between pictures, and warping by it."""
