import numpy as np
import pytest

from reelwright.media import join_segments, open_film, plan_output, read_frames, read_video
from reelwright.store import open_store
from tests.media.clips import Copy, decoded, encode_segment, ffmpeg, ffprobe, framemd5, make_clip, picture, tone

ORANGE = ["-f", "lavfi", "-i", "color=0xE07020:size=64x48:duration=0.08,format=rgb24"]


def shown_colour(path):
    data = ffmpeg("-i", path, "-frames:v", 1, "-sws_flags", "accurate_rnd+full_chroma_int", "-pix_fmt", "rgb24",
                  "-f", "rawvideo", "-")  # fmt: skip
    return np.frombuffer(data, np.uint8).reshape(-1, 3).mean(axis=0)


@pytest.mark.parametrize("kind", ["prores-422-hq", "prores-4444", "h264", "dpx"])
@pytest.mark.parametrize(
    "options",
    [
        "-pix_fmt bgr0",
        "-vf scale=out_color_matrix=bt709:out_range=pc -pix_fmt yuv420p -colorspace bt709 -color_range pc",
        "-pix_fmt yuv422p10le",
    ],
)
def test_no_format_shifts_the_colour(tmp_path, kind, options):
    output = Copy(make_clip(tmp_path / "a.mkv", f"{options} -c:v ffv1", ORANGE), tmp_path / "out", kind).path
    frame = output / "copy_0000000.dpx" if kind == "dpx" else output
    assert shown_colour(frame) == pytest.approx([0xE0, 0x70, 0x20], abs=2.5)


def test_arrays_are_rgb_by_the_films_own_matrix(tmp_path):
    options = "-vf scale=out_color_matrix=bt709 -pix_fmt yuv420p -colorspace bt709 -c:v ffv1"
    frames = read_video(make_clip(tmp_path / "a.mkv", options, ORANGE))
    assert frames[0, 0, 0].tolist() == pytest.approx([0xE0, 0x70, 0x20], abs=2)


@pytest.mark.parametrize(("kind", "profile"), [("prores-422-hq", "HQ"), ("prores-4444", "4444")])
def test_prores_has_its_profile_size_times_and_checksums(tmp_path, kind, profile):
    path = make_clip(tmp_path / "a.mov", "-vf scale=51:35,format=rgba -c:v png -r 24000/1001")
    copy = Copy(path, tmp_path / "out", kind)
    stream = ffprobe(copy.path)["streams"][0]
    assert (stream["profile"], stream["width"], stream["height"]) == (profile, 51, 35)
    assert stream["pix_fmt"].startswith("yuva") == (kind == "prores-4444")
    assert decoded(copy.path) == list(zip((time for time, _ in decoded(path)), copy.checksums, strict=True))
    assert "lossy" in copy.notices[0]


def test_the_access_copy_is_what_browsers_play(tmp_path):
    video = "-vf select='not(eq(mod(n,7),3))',scale=95:63 -fps_mode vfr -pix_fmt gbrp12le -c:v ffv1"
    path = make_clip(tmp_path / "a.mkv", f"{video} -c:a pcm_s24le -ar 96000 -ac 6", picture() + tone())
    copy = Copy(path, tmp_path / "out", "h264", chunk=9)
    image, sound = ffprobe(copy.path)["streams"]
    assert (image["codec_name"], image["pix_fmt"], image["width"], image["height"]) == ("h264", "yuv420p", 96, 64)
    assert (sound["codec_name"], sound["channels"], sound["sample_rate"]) == ("aac", 2, "48000")
    assert float(sound["duration"]) == pytest.approx(1.2, abs=0.03)
    assert decoded(copy.path) == list(zip((time for time, _ in decoded(path)), copy.checksums, strict=True))
    error = read_video(copy.path)[:, :63, :95] - read_video(path) * (255 / 4095)
    assert np.abs(error).mean() < 12


def test_linear_light_is_gamma_encoded_for_viewing(tmp_path):
    grey = ["-f", "lavfi", "-i", "color=0x2E2E2E:size=32x32:duration=0.08,format=gbrp"]
    make_clip(tmp_path / "scan/%d.exr", "-pix_fmt gbrpf32le", grey)
    assert shown_colour(Copy(tmp_path / "scan", tmp_path / "out", "h264").path) == pytest.approx([118] * 3, abs=2)


def test_a_derived_copy_may_be_larger_and_progressive(tmp_path):
    path = make_clip(tmp_path / "a.mkv", "-vf setsar=4/3,setfield=tff -c:v ffv1 -level 3 -frames:v 3")
    source, info = open_film(path)
    store, output = open_store(tmp_path), plan_output("ffv1", info, scale=2, progressive=True)
    doubled = (tuple(plane.repeat(2, 0).repeat(2, 1) for plane in planes) for planes in read_frames(source, info))
    segment, checksums = encode_segment(store, "0", output, range(3), doubled)
    join_segments([segment], output, source, info, store, "large.mkv", {"DERIVED": "upscaled"})
    found = ffprobe(tmp_path / "large.mkv")
    stream = found["streams"][0]
    assert (stream["width"], stream["sample_aspect_ratio"], stream["field_order"]) == (192, "4:3", "progressive")
    assert found["format"]["tags"]["DERIVED"] == "upscaled"
    assert framemd5(tmp_path / "large.mkv") == checksums
    with pytest.raises(ValueError, match="planes"):
        encode_segment(store, "1", output, range(3), read_frames(source, info))
