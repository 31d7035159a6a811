import struct
from fractions import Fraction

import numpy as np
import pytest

from reelwright.errors import FilmError, UsageError
from reelwright.media import frame_md5, layout_name, open_film, open_output, probe, read_frames, read_video
from reelwright.media.formats import exr
from tests.media.clips import Copy, ffmpeg, ffprobe, framemd5, make_clip, patch, picture, tone


def make_scan(folder, pattern="%04d.dpx", options="-pix_fmt gbrp10le", size="50x34"):
    return make_clip(folder / pattern, f"-frames:v 4 -vf format=rgba,scale={size.replace('x', ':')} {options}")


def give_film_header(path, keycode, rate=18.0):
    """FFmpeg writes no industry header, so one is put between its generic header and the pixels."""
    data = path.read_bytes()
    order = ">" if data[:4] == b"SDPX" else "<"
    header = bytearray(data[:1664] + b"\xff" * 384 + b"user data".ljust(1024, b"\0"))
    struct.pack_into(f"{order}I", header, 4, len(header))
    struct.pack_into(f"{order}I", header, 16, len(header) + len(data) - 1664)
    struct.pack_into(f"{order}I", header, 808, len(header))
    struct.pack_into("16s", header, 1664, keycode)
    struct.pack_into(f"{order}f", header, 1724, rate)
    struct.pack_into(f"{order}I", header, 1920, 0x01020304)
    path.write_bytes(header + data[1664:])


@pytest.mark.parametrize(
    ("pattern", "layout", "compared"),
    [
        ("reel_%07d.dpx", "gbrp10le", "gbrp10le"),
        ("%d.dpx", "rgb48be", "gbrp16le"),
        ("frame%d.tif", "gray16le", "gray16le"),
        ("%03d.png", "rgba", "bgra"),
        ("%03d.jpg", "yuvj420p", None),
    ],
)
def test_a_sequence_becomes_one_master_with_the_same_samples(tmp_path, pattern, layout, compared):
    frames = make_scan(tmp_path / "scan", pattern, f"-pix_fmt {layout} -start_number 8")
    copy = Copy(tmp_path / "scan", tmp_path / "out", chunk=3)
    options = ("-pix_fmt", compared) if compared else ()
    assert framemd5(copy.path) == framemd5(frames, *options, before=("-start_number", 8)) == copy.checksums
    assert ffprobe(copy.path)["streams"][0]["r_frame_rate"] == "24/1"
    assert "--frame-rate" in copy.notices[0]


@pytest.mark.parametrize(("stated", "given", "rate"), [(18, None, 18), (23.976, None, "24000/1001"), (18, "16", 16)])
def test_rate_and_timecode_come_from_the_header(tmp_path, stated, given, rate):
    make_scan(tmp_path)
    give_film_header(tmp_path / "0001.dpx", b"", stated)
    info = open_film(tmp_path, given)[1]
    assert (info.rate, info.timecode, info.notices) == (Fraction(rate), "01:02:03:04", ())


@pytest.mark.parametrize("rate", ["0", "-1", "fast", "1/0", 1001, float("nan")])
def test_a_senseless_rate_is_refused(tmp_path, rate):
    (tmp_path / "a.mkv").write_bytes(b"x")
    with pytest.raises(UsageError, match="frame rate"):
        open_film(tmp_path / "a.mkv", rate)


@pytest.mark.parametrize("kind", ["ffv1", "dpx"])
def test_the_wav_beside_the_frames_is_the_sound(tmp_path, kind):
    make_scan(tmp_path / "scan")
    wave = make_clip(tmp_path / "scan/track.wav", "-c:a pcm_s24le", tone(seconds=0.2))
    master = Copy(tmp_path / "scan", tmp_path / "out", kind).path
    holder = master if kind == "ffv1" else master / "track.wav"
    assert ffmpeg("-i", holder, "-f", "s32le", "-") == ffmpeg("-i", wave, "-f", "s32le", "-")


@pytest.mark.parametrize(("start", "lost"), [(86400, "0086401"), (8, "0000010")])
def test_a_gap_names_the_missing_frame(tmp_path, start, lost):
    make_scan(tmp_path, "reel_%07d.dpx", f"-start_number {start}")
    (tmp_path / f"reel_{lost}.dpx").unlink()
    with pytest.raises(FilmError, match=rf"frame {int(lost)} \(reel_{lost}\.dpx\) is missing"):
        open_film(tmp_path)


def test_two_files_with_one_number_are_refused(tmp_path):
    make_scan(tmp_path)
    (tmp_path / "2.dpx").write_bytes((tmp_path / "0002.dpx").read_bytes())
    with pytest.raises(FilmError, match="both frame 2"):
        open_film(tmp_path)


@pytest.mark.parametrize(("options", "cause"), [("-s 48x34", "is 48×34"), ("-pix_fmt gray", "has another kind")])
def test_a_change_of_size_or_depth_names_the_frame(tmp_path, options, cause):
    make_scan(tmp_path)
    make_clip(tmp_path / "0003.dpx", f"-frames:v 1 -s 50x34 -pix_fmt gbrp10le {options}")
    with pytest.raises(FilmError, match=rf"0003\.dpx: frame 2 {cause}"):
        read_video(tmp_path)


@pytest.mark.parametrize("suffix", ["dpx", "tif", "png", "jpg", "exr"])
@pytest.mark.parametrize("kept", [0, 0.02, 0.7])
def test_a_frame_that_is_cut_short_is_named(tmp_path, suffix, kept):
    make_scan(tmp_path, f"%d.{suffix}", "", "96x64")
    frame = tmp_path / f"3.{suffix}"
    frame.write_bytes(frame.read_bytes()[: int(frame.stat().st_size * kept)])
    with pytest.raises(FilmError, match=rf"3\.{suffix}: "):
        read_video(tmp_path)


@pytest.mark.parametrize("layout", ["gray", "gray16be", "rgb24", "rgba", "gbrp10le", "gbrp10be", "gbrp12le", "rgb48be"])
def test_dpx_frames_keep_their_names_headers_and_keycodes(tmp_path, layout):
    frames = make_scan(tmp_path / "scan", options=f"-pix_fmt {layout}", size="51x35")
    files = sorted((tmp_path / "scan").iterdir())
    for number, file in enumerate(files):
        give_film_header(file, b"KK12345678%04d" % number)
    folder = Copy(tmp_path / "scan", tmp_path / "out", "dpx", chunk=3).path
    assert framemd5(folder / frames.name) == framemd5(frames)
    for file in files:
        before, after = file.read_bytes(), (folder / file.name).read_bytes()
        assert (after[20:804], after[820:3072]) == (before[20:804], before[820:3072])


def test_a_scan_stored_upside_down_is_shown_upright(tmp_path):
    make_scan(tmp_path)
    patch(tmp_path / "0001.dpx", 768, struct.pack("<H", 2))
    matrix = open_film(tmp_path)[1].video.display_matrix
    assert (matrix[0], matrix[4]) == (65536, -65536)


@pytest.mark.parametrize("depth", ["half", "float"])
def test_floating_point_frames_stay_exr_with_their_attributes(tmp_path, depth):
    frames = make_scan(tmp_path / "scan", "%d.exr", f"-vf format=gbrapf32le,exposure=2 -format {depth} -r 25")
    keycode = struct.pack("<7i", 1, 2, 3, 4, 5, 4, 64)
    for file in (tmp_path / "scan").iterdir():
        file.write_bytes(exr.with_attributes({b"keyCode": (b"keycode", keycode)}, file.read_bytes()))
    copy = Copy(tmp_path / "scan", tmp_path / "out", chunk=3)
    assert (copy.info.format.linear, copy.info.rate, copy.output.kind) == (True, 25, "exr")
    options = ("-pix_fmt", "gbrapf32le")
    assert framemd5(copy.path / "%d.exr", *options) == framemd5(frames, *options) == copy.checksums
    assert keycode in (copy.path / "2.exr").read_bytes()
    assert open_film(copy.path)[1].video.half_float == (depth == "half")
    assert read_video(copy.path).max() > 1


@pytest.mark.parametrize("kind", ["dpx", "tiff", "exr"])
@pytest.mark.parametrize("layout", ["gray10le", "bgr0", "gbrap12le"])
def test_a_video_becomes_frames_and_a_wav_without_loss(tmp_path, kind, layout):
    options = f"-vf scale=50:35 -pix_fmt {layout} -color_range pc -c:v ffv1 -c:a pcm_s16le"
    path = make_clip(tmp_path / "a.mkv", options, picture(seconds=0.12) + tone(seconds=0.12))
    copy = Copy(path, tmp_path / "out", kind, chunk=2)
    source = open_output(copy.store, copy.key)
    info = probe(source)
    assert [frame_md5(planes, info.format) for planes in read_frames(source, info)] == copy.checksums
    if layout_name(info.format) != "bgr0":
        pattern = copy.path / source.files[0].key.replace("0000000", "%07d").removeprefix("copy/")
        assert framemd5(pattern, "-pix_fmt", layout_name(info.format)) == copy.checksums
    scaled = read_video(copy.path) * (copy.info.format.peak / info.format.peak)
    np.testing.assert_array_equal(np.rint(scaled), read_video(path))
    assert ffmpeg("-i", copy.path / "copy.wav", "-f", "s16le", "-") == ffmpeg("-i", path, "-f", "s16le", "-")
    assert kind == "tiff" or info.rate == 25
