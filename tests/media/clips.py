"""Makes test inputs with the ffmpeg command, and says what it and ffprobe see in a file."""

import json
import subprocess
from fractions import Fraction
from pathlib import Path

from reelwright.media import Segment, join_segments, open_film, plan_output, read_frames, write_segment
from reelwright.store import open_store


def ffmpeg(*arguments) -> bytes:
    command = ["ffmpeg", "-nostdin", "-v", "error", "-y", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, check=False)
    assert done.returncode == 0, done.stderr.decode()
    return done.stdout


def ffprobe(path, *arguments) -> dict:
    shown = arguments or ("-show_streams", "-show_format", "-show_chapters")
    command = ["ffprobe", "-v", "error", "-of", "json", *shown, str(path)]
    return json.loads(subprocess.run(command, capture_output=True, check=True).stdout)


def picture(size="96x64", rate=25, seconds=1.2) -> list[str]:
    return ["-f", "lavfi", "-i", f"testsrc2=size={size}:rate={rate}:duration={seconds}"]


def tone(frequency=440, seconds=1.2) -> list[str]:
    return ["-f", "lavfi", "-i", f"sine=frequency={frequency}:sample_rate=48000:duration={seconds}"]


def make_clip(path: Path, options: str, inputs: list[str] | None = None) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    ffmpeg(*(inputs or picture()), *options.split(), path)
    return path


def decoded(path, *options, before=()) -> list[tuple[Fraction, str]]:
    """Each frame's time and MD5, by the command in docs/formats.md."""
    lines = ffmpeg(
        "-copyts", "-noautorotate", *before, "-i", path, "-map", "0:v:0", "-fps_mode", "passthrough",
        "-enc_time_base", "-1", *options, "-f", "framemd5", "-",
    ).decode().splitlines()  # fmt: skip
    time_base = next(Fraction(line.split()[-1]) for line in lines if line.startswith("#tb"))
    rows = [line.split(",") for line in lines if not line.startswith("#")]
    return [(int(row[2]) * time_base, row[5].strip()) for row in rows]


def framemd5(path, *options, before=()) -> list[str]:
    return [checksum for _, checksum in decoded(path, *options, before=before)]


def ranges(count: int, length: int) -> list[range]:
    return [range(start, min(start + length, count)) for start in range(0, count, length)]


def encode_segment(store, key, output, frames, planes, source=None):
    with store.create(key) as sink, write_segment(sink, output, source=source, first=frames.start) as writer:
        for frame in planes:
            writer.write(frame)
    return Segment(store, key, frames, crcs=writer.crcs), writer.checksums


class Copy:
    """A film taken through reading, segments and join in chunks, as a run does."""

    def __init__(self, path, dest, kind="ffv1", chunk=7, frame_rate=None):
        self.source, self.info = source, info = open_film(path, frame_rate)
        self.store, self.output = open_store(dest), plan_output(kind, info)
        self.segments, self.checksums = [], []
        for frames in ranges(info.count, chunk):
            part = source.part(frames)
            planes = read_frames(part, info.part(frames), frames)
            segment, checksums = encode_segment(self.store, f"work/{frames.start}", self.output, frames, planes, part)
            self.segments.append(segment)
            self.checksums += checksums
        self.key = f"copy{self.output.suffix}"
        self.path = Path(dest) / self.key
        self.notices = info.notices + self.output.notices + self.join(self.segments).notices

    def join(self, segments):
        return join_segments(segments, self.output, self.source, self.info, self.store, self.key)
