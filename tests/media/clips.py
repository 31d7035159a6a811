"""Makes test inputs with the ffmpeg command, and says what it and ffprobe see in a file."""

import json
import struct
import subprocess
from contextlib import ExitStack
from fractions import Fraction
from pathlib import Path

import numpy as np

from reelwright.media import (
    Segment,
    find_films,
    join_segments,
    plan_output,
    probe,
    read_frames,
    with_remarks,
    write_images,
    write_segment,
)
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


def samples(path, layout: str, dtype, *options) -> np.ndarray:
    return np.frombuffer(ffmpeg("-i", path, *options, "-pix_fmt", layout, "-f", "rawvideo", "-"), dtype)


def patch(path: Path, offset: int, data: bytes) -> None:
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(data)


def write_dpx(path: Path, body: bytes, width: int, height: int, *fields: tuple, grey: bool = False) -> None:
    """A 10-bit frame with a scanner's header. Each of `fields` is an offset, a layout and values."""
    header = bytearray(2048)
    for offset, layout, *values in (
        (0, "4sI8s5I", b"SDPX", 2048, b"V2.0", 2048 + len(body), 1, 1664, 384, 0),
        (768, "HHIIIIfIfBBBBH", 0, 1, width, height, 0, 95, 0.19, 685, 1.37, 6 if grey else 50, 1, 1, 10, 1),
        (1724, "f", 24),
        *fields,
    ):
        struct.pack_into(f">{layout}", header, offset, *values)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(header + body)


def make_dpx_scan(folder: Path, count: int = 6, *fields: tuple) -> np.ndarray:
    """Noise, with a timecode from 01:00:00:00 and a keycode that counts. Returns its (N, H, W, 3) codes."""
    codes = np.random.default_rng(0).integers(0, 1024, (count, 16, 24, 3), np.uint32)
    for number, frame in enumerate(codes):
        words = (frame[..., 0] << 22 | frame[..., 1] << 12 | frame[..., 2] << 2).astype(">u4")
        timecode = (1920, "I", int(f"0100{number // 24:02}{number % 24:02}", 16))
        keycode = (1664, "16s", b"022204123456%04d" % (100 + number))
        write_dpx(folder / f"f_{number:04}.dpx", words.tobytes(), 24, 16, timecode, keycode, *fields)
    return codes


def ranges(count: int, length: int) -> list[range]:
    return [range(start, min(start + length, count)) for start in range(0, count, length)]


def encode_segment(store, key, output, frames, planes, source=None, threads=1):
    with ExitStack() as files:
        if output.suffix:
            writer = files.enter_context(write_segment(files.enter_context(store.create(key)), output, threads))
        else:
            writer = files.enter_context(write_images(store, key, output, source, frames.start, threads))
        for frame in planes:
            writer.write(frame)
    return Segment(store, key, frames, crcs=writer.crcs), writer.checksums


class Copy:
    """A film taken through reading, segments and join in chunks, as a run does."""

    def __init__(self, film, dest, kind="ffv1", chunk=7, frame_rate=None, conceal=False, threads=1):
        """`film` is a path or a source."""
        path = film if isinstance(film, Path) else None
        [source] = find_films(open_store(path.parent), path.name) if path else [film]
        info = probe(source, frame_rate, conceal=conceal)
        self.store, self.output = open_store(dest), plan_output(kind, info)
        self.segments, self.checksums, remarks = [], [], []
        for frames in ranges(info.count, chunk):
            part = source.part(frames)
            planes = read_frames(part, info.part(frames), frames, threads, remarks=remarks)
            segment, checksums = encode_segment(
                self.store, f"work/{frames.start}", self.output, frames, planes, part, threads
            )
            self.segments.append(segment)
            self.checksums += checksums
        self.source, self.info = source, with_remarks(info, json.loads(json.dumps(remarks)))
        self.key = f"copy{self.output.suffix}"
        self.path = Path(dest) / self.key
        self.notices = self.info.notices + self.output.notices + self.join(self.segments).notices

    def notice(self, words: str) -> str:
        """The one notice that has these words."""
        [found] = [notice for notice in self.notices if words in notice]
        return found

    def join(self, segments):
        return join_segments(segments, self.output, self.source, self.info, self.store, self.key)
