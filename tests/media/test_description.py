"""What describes the picture reaches every format, or a notice says that it could not."""

import struct
from fractions import Fraction

import numpy as np
import pytest
import tifffile

from reelwright.media import open_film, timecode
from tests.media.clips import Copy, ffmpeg, ffprobe, make_clip, make_dpx_scan, picture, samples

# By DPX's code, what shows a stored frame upright.
UPRIGHT = {
    1: np.fliplr,
    2: np.flipud,
    3: lambda image: np.rot90(image, 2),
    4: lambda image: image.swapaxes(0, 1),
    5: lambda image: np.rot90(image, -1),
    6: np.rot90,
    7: lambda image: np.rot90(image, 2).swapaxes(0, 1),
}


@pytest.mark.parametrize("code", UPRIGHT)
def test_a_scan_stored_on_its_head_or_side_is_shown_upright_in_every_format(tmp_path, code):
    codes = make_dpx_scan(tmp_path / "scan", 2, (768, "H", code))
    master = Copy(tmp_path / "scan", tmp_path / "ffv1").path
    shown = UPRIGHT[code](codes[0, ..., 1])
    frame = tifffile.imread(Copy(master, tmp_path / "tiff", "tiff").path / "copy_0000000.tif")
    np.testing.assert_array_equal(frame[..., 1] >> 6, shown)
    green = samples(Copy(tmp_path / "scan", tmp_path / "exr", "exr").path / "f_0000.exr", "gbrpf32le", "<f4")[
        : shown.size
    ]
    np.testing.assert_array_equal(np.rint(green * 1023), shown.ravel())
    again = (Copy(master, tmp_path / "dpx", "dpx").path / "copy_0000000.dpx").read_bytes()
    assert (again[768:770], again[2048:]) == (code.to_bytes(2), (tmp_path / "scan/f_0000.dpx").read_bytes()[2048:])


def test_a_tiff_keeps_its_orientation_and_pixel_aspect(tmp_path):
    image = np.arange(48, dtype=np.uint8).reshape(6, 8)
    tifffile.imwrite(tmp_path / "a.tif", image, resolution=(100, 200), extratags=[(274, "H", 1, 6)])
    with tifffile.TiffFile(Copy(tmp_path / "a.tif", tmp_path / "tiff", "tiff").path / "a.tif") as file:
        assert (file.pages[0].tags["Orientation"].value, file.asarray().tolist()) == (6, image.tolist())
    frame = Copy(tmp_path / "a.tif", tmp_path / "dpx", "dpx").path / "a.dpx"
    assert samples(frame, "gray", "u1").tolist() == np.rot90(image, -1).ravel().tolist()
    assert ffprobe(frame)["streams"][0]["sample_aspect_ratio"] == "1:2"


def test_dpx_headers_survive_an_ffv1_master(tmp_path):
    make_dpx_scan(tmp_path / "scan")
    master = Copy(tmp_path / "scan", tmp_path / "ffv1").path
    tags = ffprobe(master)["format"]["tags"]
    assert (tags["DPX_TRANSFER"], tags["DPX_KEYCODE"]) == ("1 (printing density)", "02 22 123456 0100+04")
    assert (tags["DPX_REFERENCE_LOW_CODE"], tags["DPX_REFERENCE_HIGH_CODE"]) == ("95", "685")
    frames = sorted(Copy(master, tmp_path / "dpx", "dpx", chunk=4).path.iterdir())
    for before, after in zip(sorted((tmp_path / "scan").iterdir()), frames, strict=True):
        assert (after.read_bytes()[:808], after.read_bytes()[812:]) == (
            before.read_bytes()[:808],
            before.read_bytes()[812:],
        )
    prores = Copy(master, tmp_path / "prores", "prores-4444")
    assert ffprobe(prores.path)["format"]["tags"]["DPX_KEYCODE"] == tags["DPX_KEYCODE"]
    assert prores.notice("keycode") and Copy(master, tmp_path / "tiff", "tiff").notice("keycodes")


def test_a_videos_timecode_counts_on_through_its_frames(tmp_path):
    options = "-frames:v 4 -vf select='not(eq(n,1))' -fps_mode passthrough -c:v mjpeg -timecode 01:00:59;27"
    path = make_clip(tmp_path / "a.mov", options, picture(rate="30000/1001"))
    folder = Copy(path, tmp_path / "dpx", "dpx").path
    frames = ffprobe(folder / "copy_%07d.dpx", "-show_frames")["frames"]
    assert [frame["tags"]["timecode"].replace(";", ":") for frame in frames] == [
        f"01:0{rest}" for rest in ("0:59:27", "0:59:28", "0:59:29", "1:00:02", "1:00:03")
    ]
    exr = Copy(path, tmp_path / "exr", "exr").path
    assert b"timecode\0" + struct.pack("<2I", 8, 0x01010043) in (exr / "copy_0000004.exr").read_bytes()
    assert open_film(exr)[1].timecode == open_film(folder)[1].timecode == "01:00:59;27"
    assert "01:00:59;27" in Copy(path, tmp_path / "tiff", "tiff").notice("timecode")


@pytest.mark.parametrize(
    ("first", "frames", "rate", "expected"),
    [
        ("00:00:00;00", 17_982, Fraction(30000, 1001), "00:10:00;00"),
        ("00:00:59;59", 1, Fraction(60000, 1001), "00:01:00;04"),
        ("23:59:59:23", 2, Fraction(24), "00:00:00:01"),
        ("10:00:00:00", 49, Fraction(50), "10:00:00:49"),
    ],
)
def test_timecode_drops_wraps_and_fits_its_word(first, frames, rate, expected):
    assert timecode.later(first, frames, rate) == expected
    assert timecode.from_word(timecode.to_word(expected, rate), rate) == expected


def with_clean_aperture(path, width, height):
    data = bytearray(path.read_bytes())
    box = struct.pack(">I4s8i", 40, b"clap", width, 1, height, 1, 2, 1, 0, 1)
    place = data.rindex(b"moov")
    if (own := data.find(b"clap", place)) > 0:
        data[own - 4 : own + 36] = box
    else:
        for kind in (b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd", b"v210"):
            place = data.index(kind, place)
            struct.pack_into(">I", data, place - 4, struct.unpack_from(">I", data, place - 4)[0] + 40)
        data[data.index(b"pasp", place) - 4 : data.index(b"pasp", place) - 4] = box
    path.write_bytes(data)
    return path


@pytest.mark.parametrize("kind", ["ffv1", "prores-422-hq", "h264", "exr", "dpx"])
def test_the_clean_aperture_keeps_its_shape(tmp_path, kind):
    path = with_clean_aperture(make_clip(tmp_path / "a.mov", "-frames:v 2 -vf setsar=59/54 -c:v v210"), 84, 60)
    copy = Copy(path, tmp_path / "out", kind)
    if kind == "dpx":
        assert "84×60 pixels, 8 from the left and 2 down" in copy.notice("clean aperture")
        return
    video = open_film(copy.path)[1].video
    assert (video.width, video.crop, video.sample_aspect) == (96, (2, 8, 2, 4), Fraction(59, 54))
    stream = ffprobe(copy.path / "copy_0000000.exr" if kind == "exr" else copy.path)["streams"][0]
    if kind == "ffv1":
        assert b"\x54\xcc\x81\x08" in copy.path.read_bytes()  # PixelCropLeft
    if kind in ("ffv1", "exr"):
        assert Fraction(stream["display_aspect_ratio"].replace(":", "/")) == pytest.approx(84 / 60 * 59 / 54, rel=0.005)
    else:
        assert stream["sample_aspect_ratio"] == "59:54"


def test_the_blanking_lines_of_imx_stay_outside_the_picture(tmp_path):
    rate = "-b:v 30M -minrate 30M -maxrate 30M -bufsize 1200k -rc_init_occupancy 1200k -flags +ildct+low_delay -g 1"
    source = "-f lavfi -i testsrc2=s=720x608:r=25 -frames:v 2 -aspect 4:3 -c:v mpeg2video -pix_fmt yuv422p"
    ffmpeg(*f"{source} {rate} -top 1 -f mxf_d10".split(), tmp_path / "a.mxf")
    copy = Copy(tmp_path / "a.mxf", tmp_path / "out", "ffv1")
    video = open_film(copy.path)[1].video
    assert (video.height, video.crop, video.sample_aspect) == (608, (32, 0, 0, 0), Fraction(16, 15))
    assert ffprobe(copy.path)["streams"][0]["display_aspect_ratio"] == "4:3"


def test_a_change_of_aspect_or_field_order_is_named_with_its_frame(tmp_path):
    parts = [
        ffmpeg(
            *picture(seconds=0.4),
            "-vf",
            f"setfield={order}",
            "-aspect",
            aspect,
            "-flags",
            "+ildct",
            "-bf",
            2,
            "-f",
            "mpeg2video",
            "-",
        )
        for aspect, order in (("4:3", "tff"), ("16:9", "tff"), ("16:9", "bff"))
    ]
    (tmp_path / "a.m2v").write_bytes(b"".join(parts))
    copy = Copy(tmp_path / "a.m2v", tmp_path / "out")
    assert "from 8/9 to 32/27 at frame 10;" in copy.notice("pixel aspect")
    assert "from top field first to bottom field first at frame 20;" in copy.notice("field order")


@pytest.mark.parametrize("kind", ["prores-422-hq", "h264"])
def test_untagged_video_is_delivered_with_all_its_colour_tags(tmp_path, kind):
    path = make_clip(tmp_path / "a.mkv", "-frames:v 1 -s 32x576 -c:v ffv1")
    stream = ffprobe(Copy(path, tmp_path / "out", kind).path)["streams"][0]
    assert [stream[f"color_{tag}"] for tag in ("space", "primaries", "transfer")] == ["smpte170m", "bt470bg", "bt709"]
