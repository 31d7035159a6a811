"""Stages that make copies for screens: denoise, deblur, deinterlace and upscale."""
