"""Each format's encoder and options. All are pinned, because segments from any machine must fit together."""

from functools import cache

import av

from reelwright.errors import FilmError
from reelwright.media.output import Output
from reelwright.media.planes import layout_name

# A slice is what one thread codes and what one damaged byte spoils. Smaller ones compress worse.
PIXELS_PER_SLICE = 125_000
# Segments of a mask are joined with those of earlier releases, so its coding never changes.
MASK_PIXELS_PER_SLICE = 600_000
MIN_SLICES = 4
# Older decoders take no more.
MAX_SLICES = 256


def choose_encoder(output: Output) -> tuple[str, str, dict[str, str]]:
    """Codec, layout and options."""
    video, layout = output.video, layout_name(output.video.format)
    fields = {} if video.field_order == "progressive" else {"flags": "+ildct"}
    if output.kind in ("ffv1", "mask"):
        # Golomb-Rice codes are a third faster than the range coder, but serve only up to 8 bits.
        coder = "rice" if video.format.bits == 8 else "range_tab"
        options = {"level": "3", "g": "1", "slicecrc": "1", "context": "0", "coder": coder}
        wanted = video.width * video.height // (MASK_PIXELS_PER_SLICE if output.kind == "mask" else PIXELS_PER_SLICE)
        return "ffv1", layout, options | {"slices": str(_slice_count(video.width, video.height, layout, wanted))}
    if output.kind == "h264":
        order = {"progressive": "", "top_first": ":tff=1", "bottom_first": ":bff=1"}[video.field_order]
        options = {"crf": str(output.crf), "preset": "veryfast", "g": str(max(round(2 * video.rate), 1))}
        return "libx264", layout, options | fields | {"x264-params": f"stitchable=1{order}"}
    return "prores_ks", layout, fields | {"profile": "3" if output.kind == "prores-422-hq" else "4", "vendor": "apl0"}


@cache
def _slice_count(width: int, height: int, layout: str, wanted: int) -> int:
    """Slices form a grid, and at odd sizes the encoder refuses grids that would lose a column of chroma."""
    wanted = min(max(wanted, MIN_SLICES), MAX_SLICES)
    for count in (*range(wanted, MAX_SLICES + 1), *range(wanted - 1, 0, -1)):
        encoder = av.VideoCodecContext.create("ffv1", "w")
        encoder.width, encoder.height, encoder.pix_fmt, encoder.thread_count = width, height, layout, 1
        encoder.options = {"level": "3", "slices": str(count)}
        try:
            encoder.open()
        except av.FFmpegError:
            continue
        return count
    raise FilmError(f'FFV1 cannot hold {layout} frames of {width}×{height}; set output.format = "tiff"')
