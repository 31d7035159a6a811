import pickle
from fractions import Fraction

import numpy as np
import pytest

from reelwright.media import (
    frame_md5,
    info_from_bytes,
    info_to_bytes,
    layout_name,
    open_film,
    probe,
    read_frames,
    read_video,
    write_video,
)
from reelwright.media.read import indexing, seeking
from tests.media.clips import Copy, decoded, ffmpeg, ffprobe, framemd5, make_clip, picture, tone

OPEN_GOP = "-c:v libx264 -x264-params open-gop=1:keyint=8:min-keyint=8:bframes=3:scenecut=0"
MPEG2 = "-c:v mpeg2video -g 9 -bf 2 -q:v 3"
CLIPS = {
    "open-gop.mp4": OPEN_GOP,
    "open-gop.mkv": OPEN_GOP,
    "open-gop.ts": OPEN_GOP,
    "h264.avi": OPEN_GOP,
    "refresh.mkv": "-c:v libx264 -x264-params intra-refresh=1:keyint=8:bframes=0",
    "mbaff.ts": "-c:v libx264 -flags +ildct -g 8",
    "hevc.mp4": "-c:v libx265 -preset ultrafast -x265-params keyint=8:min-keyint=8:log-level=none:pools=none",
    "variable.mkv": "-vf select='not(eq(mod(n,7),3))*not(between(n,14,19))' -fps_mode vfr -c:v libx264 -g 6",
    "late.ts": f"{MPEG2} -output_ts_offset 600",
    "wrapping.ts": f"{MPEG2} -output_ts_offset 95441.8",
    "program.mpg": MPEG2,
    "small-frames.vob": "-c:v mpeg2video -g 5 -bf 2 -q:v 31 -s 32x32",
    "mpeg2.mxf": MPEG2,
    "mpeg4.avi": "-c:v mpeg4 -g 9 -bf 2",
    "vp9.webm": "-c:v libvpx-vp9 -g 10 -deadline realtime -cpu-used 8",
    "vp8.webm": "-c:v libvpx -g 10 -deadline realtime",
    "ffv1-gop.mkv": "-c:v ffv1 -g 12",
    "ffv1.avi": "-c:v ffv1 -level 1",
    "prores.mov": "-c:v prores_ks -profile:v 3",
    "v210.mov": "-c:v v210",
    "dnxhr.mxf": "-s 256x120 -c:v dnxhd -profile:v dnxhr_hqx -pix_fmt yuv422p10le",
    "jpeg2000.mxf": "-c:v libopenjpeg -pix_fmt yuv422p10le -frames:v 9",
    "mjpeg.mov": "-c:v mjpeg",
    "pal.dv": "-s 720x576 -pix_fmt yuv420p -frames:v 6",
}


def checksums(source, info, frames=None):
    return [frame_md5(planes, info.format) for planes in read_frames(source, info, frames)]


def assert_every_range_is_exact(path, expected):
    source, info = open_film(path)
    assert info.count == len(expected)
    for start in range(info.count):
        frames = range(start, min(start + 3, info.count))
        assert checksums(source.part(frames), info.part(frames), frames) == expected[start : start + 3], frames
    return info


@pytest.mark.parametrize("name", CLIPS)
def test_a_range_may_start_at_any_frame(tmp_path, name):
    path = make_clip(tmp_path / name, CLIPS[name])
    times, expected = zip(*decoded(path), strict=True)
    info = assert_every_range_is_exact(path, list(expected))
    assert info.rate == 25
    if path.suffix == ".avi":  # It stores no times of showing, and FFmpeg's guess starts late by the decoder's delay.
        times = [Fraction(frame, 25) for frame in range(info.count)]
        assert [info.index.seconds(frame) - info.index.seconds(0) for frame in range(info.count)] == times
    elif path.suffix not in (".mpg", ".vob"):
        assert [info.index.seconds(frame) for frame in range(info.count)] == list(times)
    else:
        assert set(np.diff(info.index.timestamps)) == {3600}


@pytest.mark.parametrize("name", ["open-gop.mp4", "open-gop.ts", "h264.avi", "program.mpg", "mpeg2.mxf", "prores.mov"])
def test_a_late_range_is_reached_by_seeking(tmp_path, name, monkeypatch):
    source, info = open_film(make_clip(tmp_path / name, CLIPS[name], picture(seconds=6)))
    read, demux = [], seeking.demux
    monkeypatch.setattr(seeking, "demux", lambda *given: (read.append(1) or packet for packet in demux(*given)))
    assert len(checksums(source, info, range(140, 142))) == 2
    assert len(read) < 40


@pytest.mark.parametrize("name", ["open-gop.mp4", "late.ts", "ffv1-gop.mkv", "ffv1.avi"])
def test_common_files_are_indexed_without_decoding(tmp_path, name, monkeypatch):
    monkeypatch.delattr(indexing, "_shown_by_decoding")
    assert open_film(make_clip(tmp_path / name, CLIPS[name]))[1].count == 30


def test_an_edit_list_hides_packets(tmp_path):
    whole, cut = make_clip(tmp_path / "whole.mp4", OPEN_GOP), tmp_path / "cut.mp4"
    ffmpeg("-ss", "0.2", "-i", whole, "-c", "copy", cut)
    assert assert_every_range_is_exact(cut, framemd5(whole)[5:]).count == 25


def test_a_recording_that_starts_between_key_frames_has_the_frames_that_decode(tmp_path):
    whole = make_clip(tmp_path / "whole.ts", OPEN_GOP)
    data, cut = whole.read_bytes(), tmp_path / "cut.ts"
    cut.write_bytes(data[: 3 * 188] + data[len(data) // 188 // 3 * 188 :])
    count = len(framemd5(cut))
    info = assert_every_range_is_exact(cut, framemd5(whole)[-count:])
    assert "before any key frame" in info.notices[0]


def test_joined_recordings_get_a_rising_clock_and_keep_their_sound(tmp_path):
    one = make_clip(tmp_path / "one.ts", f"{MPEG2} -c:a mp2", picture() + tone())
    both = tmp_path / "both.ts"
    both.write_bytes(one.read_bytes() * 2)
    copy = Copy(both, tmp_path / "out")
    assert framemd5(copy.path) == framemd5(one) * 2
    assert set(np.diff(copy.info.index.timestamps)) == {3600}
    assert "jumps back at frame 30" in copy.notices[0]
    assert len(ffmpeg("-i", copy.path, "-f", "s16le", "-")) == 2 * len(ffmpeg("-i", one, "-f", "s16le", "-"))


@pytest.mark.parametrize(
    ("layout", "options", "stored"),
    [
        ("gray", "ffv1 a.mkv", "gray"),
        ("gray12le", "ffv1 a.mkv", "gray12le"),
        ("gray16be", "png a.mov", "gray16le"),
        ("ya8", "png a.mov", "ya8"),
        ("monob", "png a.mov", "gray"),
        ("pal8", "png a.mov", "bgr0"),
        ("yuv410p", "ffv1 a.mkv", "yuv410p"),
        ("yuv411p", "ffv1 a.mkv", "yuv411p"),
        ("yuv420p", "ffv1 a.mkv", "yuv420p"),
        ("yuv440p", "ffv1 a.mkv", "yuv440p"),
        ("yuva420p", "ffv1 a.mkv", "yuva420p"),
        ("yuv422p16be", "rawvideo a.nut", "yuv422p16le"),
        ("uyvy422", "rawvideo a.nut", "yuv422p"),
        ("yuyv422", "rawvideo a.nut", "yuv422p"),
        ("nv12", "rawvideo a.nut", "yuv420p"),
        ("bgr0", "ffv1 a.mkv", "bgr0"),
        ("bgr24", "rawvideo a.avi", "bgr0"),
        ("bgr24", "rawvideo -flipped_raw_rgb 1 a.avi", "bgr0"),
        ("rgb24", "png a.mov", "bgr0"),
        ("gbrp", "utvideo a.avi", "bgr0"),
        ("argb", "qtrle a.mov", "bgra"),
        ("gbrp10le", "r210 a.mov", "gbrp10le"),
        ("rgb48be", "png a.mov", "gbrp16le"),
        ("rgba64be", "png a.mov", "gbrap16le"),
    ],
)
def test_a_master_has_the_very_samples_of_an_odd_sized_source(tmp_path, layout, options, stored):
    codec, name = options.rsplit(maxsplit=1)
    size = "50:35" if layout in ("uyvy422", "yuyv422", "nv12") else "51:35"
    path = make_clip(tmp_path / name, f"-frames:v 3 -vf format=rgba,scale={size} -pix_fmt {layout} -c:v {codec}")
    copy = Copy(path, tmp_path / "out", chunk=2)
    assert layout_name(copy.info.format) == stored
    assert framemd5(copy.path) == copy.checksums
    compared = ("-pix_fmt", "rgb24" if stored == "bgr0" else stored)
    assert framemd5(copy.path, *compared) == framemd5(path, *compared)


def test_prores_with_alpha_is_widened_without_loss(tmp_path):
    path = make_clip(
        tmp_path / "a.mov", "-frames:v 2 -vf format=rgba,geq=r=X:g=Y:b=9:a=2*X -c:v prores_ks -profile:v 4"
    )
    copy = Copy(path, tmp_path / "out")
    before, after = (
        np.frombuffer(ffmpeg("-i", file, "-f", "rawvideo", "-"), "<u2").reshape(2, 4, -1) for file in (path, copy.path)
    )
    np.testing.assert_array_equal(after[:, :3], before[:, :3] << 4)
    np.testing.assert_array_equal(after[:, 3] >> 4, before[:, 3])
    assert "yuva444p12le (limited range) to yuva444p16le" in copy.notices[0]


def test_cinema_xyz_keeps_its_values_and_is_tagged_as_such(tmp_path):
    path = make_clip(tmp_path / "a.nut", "-frames:v 2 -pix_fmt xyz12le -c:v rawvideo")
    master = Copy(path, tmp_path / "out").path
    samples = np.frombuffer(ffmpeg("-i", path, "-c", "copy", "-f", "rawvideo", "-"), "<u2") >> 4
    np.testing.assert_array_equal(read_video(master).ravel(), samples)
    assert ffprobe(master)["streams"][0]["color_primaries"] == "smpte428"


@pytest.mark.parametrize("options", ["-c:v mjpeg -f avi", "-c:v ffv1 -level 3 -slicecrc 0 -f matroska"])
def test_a_file_written_as_a_stream_is_not_taken_for_damaged(tmp_path, options):
    (tmp_path / "a.video").write_bytes(ffmpeg(*picture(), *options.split(), "-"))
    assert len(read_video(tmp_path / "a.video")) == 30


def test_a_chunk_of_a_long_film_has_a_small_description(tmp_path):
    path = write_video(tmp_path / "long.mkv", np.zeros((3000, 16, 16), np.uint8))
    source, info = open_film(path)
    frames = range(2000, 2020)
    assert len(pickle.dumps((source.part(frames), info.part(frames)))) < 4000


def test_a_stored_probe_reads_the_same_frames_and_damage_to_it_is_noticed(tmp_path):
    source, info = open_film(make_clip(tmp_path / "a.mp4", f"{OPEN_GOP} -vf setsar=4/3"))
    data = info_to_bytes(info)
    restored = info_from_bytes(data)
    assert (restored.video, restored.index.time_base) == (info.video, info.index.time_base)
    assert checksums(source, restored, range(9, 20)) == checksums(source, info, range(9, 20))
    for damaged in (b"", data[:-40], data[:300] + bytes(60) + data[360:]):
        with pytest.raises(ValueError):
            info_from_bytes(damaged)


def test_a_given_rate_leaves_a_videos_own_clock_alone(tmp_path):
    source, _ = open_film(make_clip(tmp_path / "a.mkv", "-c:v ffv1"))
    assert probe(source, 18).rate == 25


@pytest.mark.parametrize("shape", [(3, 33, 47), (3, 33, 47, 3), (2, 1, 1), (2, 4, 500, 3)])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_arrays_survive_a_video_file(tmp_path, shape, dtype):
    frames = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, shape, dtype, endpoint=True)
    np.testing.assert_array_equal(read_video(write_video(tmp_path / "a.mkv", frames)), frames)
