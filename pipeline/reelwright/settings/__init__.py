"""Configuration: presets, config files, overrides and per-film files."""
