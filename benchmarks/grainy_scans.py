"""The usual kinds of scan, with grain that costs a lossless codec what film's does."""

from dataclasses import dataclass
from pathlib import Path

from tests.media.clips import ffmpeg

FFV1 = "-c:v", "ffv1", "-level", "3", "-g", "1", "-slicecrc", "1"


@dataclass(frozen=True)
class Scan:
    size: str
    layout: str
    suffix: str
    """Empty for a folder of DPX frames."""

    def write(self, path: Path, frames: int) -> Path:
        path = path.with_suffix(self.suffix)
        if not self.suffix:
            path.mkdir()
        picture = (
            f"testsrc2=s={self.size}:r=24,format=yuv444p,noise=c0s=7:c1s=3:c2s=3:allf=t,format=yuv444p16,gblur=0.4"
        )
        target = (*FFV1, path) if self.suffix else (path / "%07d.dpx",)
        ffmpeg("-f", "lavfi", "-i", picture, "-frames:v", frames, "-pix_fmt", self.layout, *target)
        return path


SD, HD = Scan("720x576", "yuv420p", ".mkv"), Scan("1920x1080", "yuv422p10le", ".mkv")
DPX_2K, DPX_4K = Scan("2048x1556", "gbrp10le", ""), Scan("4096x3112", "rgb48le", "")
