"""Forbin and Vlachos's non-linear flicker: an error for each grey level and block, traced from picture to picture."""

from reelwright.restoration.flicker.profiles.stage import ProfileFlicker, ProfileSettings

__all__ = ["ProfileFlicker", "ProfileSettings"]
