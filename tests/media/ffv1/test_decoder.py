import subprocess
from fractions import Fraction

import av
import numpy as np
import pytest

from reelwright.errors import FilmError
from reelwright.media import Video, open_film, read_frames, write_video
from reelwright.media.ffv1 import decoder, rice
from reelwright.media.ffv1.slices import find_slices, with_footer
from reelwright.media.planes import layout_name, to_frame, to_planes
from reelwright.media.read.decoding import decode_numbered
from tests.media.ffv1.hard_frames import OTHERS, PLANAR, hard_frames


@pytest.fixture
def decoded(monkeypatch):
    """The frames that our loops have given, the first of which only serves as a check."""
    frames, decode = [], decoder.decode

    def noting(*arguments):
        frames.extend((found := decode(*arguments)) or ())
        return found

    monkeypatch.setattr(decoder, "decode", noting)
    return frames


def film(format=PLANAR[0], size=(30, 40), seed=0):
    video = Video(width=size[1], height=size[0], rate=Fraction(24), format=format)
    return video, hard_frames(video, seed)


def encoded(video, frames, gop=1, **options):
    encoder = av.VideoCodecContext.create("ffv1", "w")
    encoder.width, encoder.height, encoder.pix_fmt = video.width, video.height, layout_name(video.format)
    encoder.gop_size, encoder.options = gop, {"level": "3", "coder": "rice", "slices": "4"} | options
    packets = [bytes(packet) for planes in frames for packet in encoder.encode(to_frame(planes, video.format))]
    return encoder.extradata, packets


def read(video, extradata, packets, quick=True):
    """The samples of each frame that comes out, by its number."""
    codec = av.VideoCodecContext.create("ffv1", "r")
    codec.width, codec.height, codec.extradata, codec.thread_count = video.width, video.height, extradata, 1
    frames = decode_numbered(codec, enumerate(map(av.Packet, packets)), {}, quick)
    return numbered((frame.pts, to_planes(frame, video.format)) for frame in frames)


def numbered(frames):
    return [(number, [plane.tobytes() for plane in planes]) for number, planes in frames]


@pytest.mark.parametrize("seed", range(27))
def test_every_sample_comes_back(seed, decoded):
    format, slices = PLANAR[seed % len(PLANAR)], (4, 6, 9, 24, 42)[seed % 5]
    size = np.random.default_rng(seed).integers(20, 50, 2) * 4 + (format.chroma_step == (1, 1)) * (seed % 4)
    video, frames = film(format, size.tolist(), seed)
    assert read(video, *encoded(video, frames, slices=str(slices))) == numbered(enumerate(frames))
    assert len(decoded) == len(frames)


@pytest.mark.soak
@pytest.mark.parametrize("seed", range(len(PLANAR)))
@pytest.mark.parametrize("size", [(576, 720), (1080, 2000), (36, 16384)])
def test_large_frames_too(seed, size, decoded):
    video, frames = film(PLANAR[seed], size, seed)
    assert read(video, *encoded(video, frames)) == numbered(enumerate(frames))
    assert len(decoded) == len(frames)


@pytest.mark.parametrize(
    ("format", "options"),
    [(format, {}) for format in OTHERS]
    + [(PLANAR[0], options) for options in ({"context": "1"}, {"slicecrc": "0"}, {"coder": "range_def"})],
)
def test_other_layouts_and_settings_are_left_to_ffmpeg(format, options, decoded):
    video, frames = film(format)
    assert read(video, *encoded(video, frames, **options)) == numbered(enumerate(frames))
    assert not decoded


@pytest.mark.parametrize("leading", [0, 8, 11])
def test_frames_that_build_on_earlier_ones_are_left_to_ffmpeg(leading, decoded):
    video, frames = film()
    extradata, later = encoded(video, frames[leading:], gop=12)
    packets = encoded(video, frames[:leading])[1] + later
    assert read(video, extradata, packets) == numbered(enumerate(frames))
    assert len(decoded) == (9 if leading else 1)


def test_a_decoder_that_gets_the_first_frame_wrong_is_not_used(monkeypatch, decoded):
    decode = rice.decode

    def wrong(samples, *rest):
        regular = decode(samples, *rest)
        samples[:, 3, 3] += 1
        return regular

    monkeypatch.setattr(rice, "decode", wrong)
    video, frames = film()
    assert read(video, *encoded(video, frames)) == numbered(enumerate(frames))
    assert len(decoded) == 1


def test_damage_under_a_valid_checksum_is_read_as_ffmpeg_reads_it_or_left_to_ffmpeg(decoded):
    rng, (video, frames) = np.random.default_rng(0), film()
    (extradata, sound), taken = encoded(video, frames), []
    for trial in range(200):
        at, packets = rng.integers(1, len(sound)), sound.copy()
        slices = [bytearray(sound[at][each.start : each.stop]) for each in find_slices(sound[at])]
        spoilt = slices[rng.integers(len(slices))]
        place = rng.integers(4, len(spoilt))
        spoilt[place : place + trial % 3] = rng.bytes(1 + trial % 2)
        packets[at] = b"".join(with_footer(bytes(each)) for each in slices)
        decoded.clear()
        quick, plain = (read(video, extradata, packets, way) for way in (True, False))
        taken.append(len(decoded) > at)
        if not taken[-1]:  # where FFmpeg gives up, a frame keeps whatever its buffer held
            del quick[at], plain[at]
        assert quick == plain
    assert 0 < sum(taken) < 100


def test_a_file_of_the_ffmpeg_command_is_read_from_any_frame(tmp_path, decoded):
    source = "-f", "lavfi", "-i", "testsrc2=s=174x98:d=2,noise=alls=9:allf=t"
    subprocess.run(
        ["ffmpeg", "-v", "error", *source, *["-c:v", "ffv1", "-level", "3", "-g", "1"], tmp_path / "a.mkv"], check=True
    )
    opened = open_film(tmp_path / "a.mkv")
    quick, plain = (numbered(enumerate(read_frames(*opened, range(7, 50), quick=way))) for way in (True, False))
    assert quick == plain
    assert len(decoded) == 43


def test_a_bad_checksum_names_its_frame_and_spares_those_before(tmp_path):
    path = write_video(tmp_path / "a.mkv", np.random.default_rng(0).integers(0, 256, (20, 30, 40), np.uint8))
    with av.open(path) as container:
        place = [packet.pos for packet in container.demux()][12] + 100
    data = bytearray(path.read_bytes())
    data[place] ^= 1
    path.write_bytes(data)
    assert len(list(read_frames(*open_film(path), range(12), quick=True))) == 12
    with pytest.raises(FilmError, match=r"frame 12 cannot be decoded \(a slice fails its checksum"):
        list(read_frames(*open_film(path), quick=True))


def test_a_fault_in_reading_ahead_comes_after_the_frames_before_it():
    video, frames = film()
    extradata, packets = encoded(video, frames)
    codec = av.VideoCodecContext.create("ffv1", "r")
    codec.width, codec.height, codec.extradata = video.width, video.height, extradata

    def failing():
        yield from enumerate(map(av.Packet, packets[:5]))
        raise OSError("the rest is gone")

    numbers = []
    with pytest.raises(OSError, match="the rest is gone"):
        for frame in decode_numbered(codec, failing(), {}, quick=True):
            numbers.append(frame.pts)
    assert numbers == [0, 1, 2, 3, 4]
