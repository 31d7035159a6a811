"""The headers of file formats, where FFmpeg drops or ignores them."""
