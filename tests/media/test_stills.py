"""Image files of every layout give their very samples, as ffmpeg reads them in the master, or are refused by name."""

import struct

import numpy as np
import OpenEXR
import pytest
import tifffile

from reelwright.errors import FilmError
from reelwright.media import open_film, read_video
from tests.media.clips import Copy, framemd5, make_clip, patch, samples, write_dpx

NOISE = np.random.default_rng(0).integers(0, 1 << 16, (40, 50, 4), np.uint16)
RGB = NOISE[..., :3]


def tiff_scan(folder, image, **options):
    folder.mkdir(exist_ok=True)
    for number in (1, 2):
        tifffile.imwrite(folder / f"{number}.tif", image, **options)
    return folder


def planar(image):
    """Twice, in the order of FFmpeg's planes."""
    return np.tile(image[..., [1, 2, 0]].transpose(2, 0, 1).ravel(), 2)


@pytest.mark.parametrize(
    "options",
    [
        {"tile": (16, 32)},
        {"tile": (16, 16), "compression": "lzw", "predictor": True},
        {"bigtiff": True, "byteorder": ">", "compression": "zstd"},
        {"planarconfig": "separate", "rowsperstrip": 7, "compression": "packbits"},
        {"planarconfig": "separate", "tile": (32, 32), "compression": "zlib"},
    ],
)
def test_tiff_in_tiles_planes_and_any_compression_is_exact(tmp_path, options):
    image = RGB.transpose(2, 0, 1) if "planarconfig" in options else RGB
    master = Copy(tiff_scan(tmp_path / "scan", image, photometric="rgb", **options), tmp_path / "out").path
    np.testing.assert_array_equal(samples(master, "gbrp16le", "<u2"), planar(RGB))


@pytest.mark.parametrize("dtype", [np.float16, np.float32])
def test_floating_point_tiff_becomes_exr_with_the_same_values(tmp_path, dtype):
    image = (RGB / 30_000).astype(dtype)
    master = Copy(tiff_scan(tmp_path / "scan", image, photometric="rgb", compression="zlib"), tmp_path / "out").path
    np.testing.assert_array_equal(samples(master / "%d.exr", "gbrpf32le", "<f4"), planar(image))


def test_inverted_bilevel_and_palette_tiff_show_their_picture(tmp_path):
    grey, colours = (NOISE[..., 0] >> 8).astype(np.uint8), NOISE[:16, :16, :3].reshape(256, 3)
    cases = {
        "white": (grey, {"photometric": "miniswhite"}, "gray", np.tile(255 - grey.ravel(), 2)),
        "bilevel": (grey > 99, {"photometric": "minisblack"}, "gray", np.tile((grey.ravel() > 99) * 255, 2)),
        "palette": (grey, {"photometric": "palette", "colormap": colours.T}, "gbrp16le", planar(colours[grey])),
    }
    for name, (image, options, layout, expected) in cases.items():
        master = Copy(tiff_scan(tmp_path / name, image, **options), tmp_path / f"{name}-out").path
        np.testing.assert_array_equal(samples(master, layout, "u1" if layout == "gray" else "<u2"), expected, name)


def test_subsampled_tiff_keeps_its_planes(tmp_path):
    frames = make_clip(tmp_path / "scan/%d.tif", "-frames:v 2 -pix_fmt yuv422p")
    assert framemd5(Copy(tmp_path / "scan", tmp_path / "out").path) == framemd5(frames)


@pytest.mark.parametrize(
    ("image", "options", "named"),
    [
        (NOISE, {"photometric": "separated"}, "CMYK"),
        (RGB, {"photometric": "cielab"}, "CIELAB"),
        (RGB.view(np.int16), {"photometric": "rgb"}, "signed"),
        (RGB.astype(np.uint32), {"photometric": "rgb"}, "32 bits"),
        (RGB.astype(np.float64), {"photometric": "rgb"}, "64-bit"),
        (np.dstack([NOISE, NOISE[..., 0]]), {"photometric": "rgb", "planarconfig": "contig"}, "5 channels"),
        (np.stack([RGB, RGB]), {"photometric": "rgb"}, "several pictures"),
        (np.zeros((2, 16400), np.uint8), {}, "16400×2"),
    ],
)
def test_tiff_that_no_master_can_hold_is_refused_by_name(tmp_path, image, options, named):
    with pytest.raises(FilmError, match=rf"1\.tif: .*{named}") as raised:
        open_film(tiff_scan(tmp_path / "scan", image, **options))
    assert "damaged" not in str(raised.value)


@pytest.mark.parametrize("kind", ["ffv1", "dpx"])
@pytest.mark.parametrize("rounded", [False, True])
@pytest.mark.parametrize("run_on", [False, True])
@pytest.mark.parametrize("maker", [b"DIAMANT-Film", b"Lasergraphics Inc.", b"Another"])
def test_grey_dpx_is_exact_whether_or_not_its_lines_are_padded(tmp_path, maker, run_on, rounded, kind):
    ramp = np.tile(10 * np.arange(100, dtype=np.uint32), (60, 1))
    triples = (ramp if run_on else np.pad(ramp, ((0, 0), (0, 2)))).reshape(-1, 3)
    body = (triples[:, 0] << 2 | triples[:, 1] << 12 | triples[:, 2] << 22).astype(">u4").tobytes()
    body += bytes(rounded * (-(2048 + len(body)) % 8192))
    write_dpx(tmp_path / "scan/0001.dpx", body, 100, 60, (160, "20s", maker), grey=True)
    master = Copy(tmp_path / "scan", tmp_path / "out", kind).path
    np.testing.assert_array_equal(
        samples(master / "0001.dpx" if kind == "dpx" else master, "gray10le", "<u2"), ramp.ravel()
    )
    np.testing.assert_array_equal(read_video(master)[0], ramp)


def test_stated_padding_at_the_end_of_dpx_lines_is_passed_over(tmp_path):
    green = (NOISE[..., 0] >> 6).astype(np.uint32)
    write_dpx(tmp_path / "a.dpx", np.pad(green << 12, ((0, 0), (0, 2))).astype(">u4").tobytes(), 50, 40, (812, "I", 8))
    master = Copy(tmp_path / "a.dpx", tmp_path / "out").path
    np.testing.assert_array_equal(samples(master, "gbrp10le", "<u2")[: green.size], green.ravel())


@pytest.mark.parametrize(
    ("field", "named"),
    [((806, "H", 1), "run-length"), ((770, "H", 3), "separate image elements"), ((803, "B", 1), "1 bits")],
)
def test_dpx_that_cannot_be_read_is_called_unsupported(tmp_path, field, named):
    write_dpx(tmp_path / "a.dpx", bytes(4 * 48 * 48), 48, 48, field, grey=True)
    with pytest.raises(FilmError, match=f"{named}.*not supported"):
        open_film(tmp_path / "a.dpx")


def write_exr(path, channels, corner=(0, 0), shown=(49, 39)):
    height, width = next(iter(channels.values())).shape
    stored = corner, (corner[0] + width - 1, corner[1] + height - 1)
    header = {"compression": OpenEXR.PIZ_COMPRESSION, "dataWindow": stored, "displayWindow": ((0, 0), shown)}
    path.parent.mkdir(exist_ok=True)
    OpenEXR.File(header, {name: np.ascontiguousarray(plane) for name, plane in channels.items()}).write(str(path))


@pytest.mark.parametrize(("corners", "shown"), [([(-4, -3)] * 2, (39, 29)), ([(5, 6), (9, 2)], (63, 47))])
def test_exr_keeps_its_data_window(tmp_path, corners, shown):
    channels = {name: (RGB[..., place] / 9000).astype(np.float16) for place, name in enumerate("RGB")}
    for number, corner in enumerate(corners):
        write_exr(tmp_path / f"scan/{number}.exr", dict(channels), corner, shown)
    master = Copy(tmp_path / "scan", tmp_path / "out").path
    assert framemd5(master / "%d.exr") == framemd5(tmp_path / "scan/%d.exr")
    for number, corner in enumerate(corners):
        file = OpenEXR.File(str(master / f"{number}.exr"), separate_channels=True)
        assert (tuple(file.header()["dataWindow"][0]), tuple(file.header()["displayWindow"][1])) == (corner, shown)
        np.testing.assert_array_equal(file.channels()["G"].pixels, channels["G"])


@pytest.mark.parametrize(("names", "dtype", "named"), [(["Z"], "f4", "channels Z"), ("RGB", "u4", "integer")])
def test_exr_without_a_picture_is_refused_by_name(tmp_path, names, dtype, named):
    write_exr(tmp_path / "a.exr", {name: RGB[..., 0].astype(dtype) for name in names})
    with pytest.raises(FilmError, match=f"{named}.*not supported"):
        open_film(tmp_path / "a.exr")


@pytest.mark.parametrize(
    ("name", "marker", "layout"), [("a.png", b"IHDR", ">4s2I"), ("a.jpg", b"\xff\xc0\0\x11\x08", ">5s2H")]
)
def test_too_large_an_image_is_not_called_damaged(tmp_path, name, marker, layout):
    path = make_clip(tmp_path / name, "-frames:v 1")
    patch(path, path.read_bytes().index(marker), struct.pack(layout, marker, 20_000, 20_000))
    with pytest.raises(FilmError, match=r"it is 20000×20000, but"):
        open_film(path)
