import random
import socket
import struct
from contextlib import contextmanager

import pytest

from reelwright.errors import FilmError, StoreError
from reelwright.media import limits, open_film, probe, read_frames, read_video
from tests.media.clips import Copy, decoded, ffprobe, framemd5, make_clip, picture, tone

WHOLE = {
    "a.mkv": "-c:v ffv1 -level 3 -g 1",
    "a.webm": "-c:v libvpx -deadline realtime",
    "a.mp4": "-c:v libx264 -movflags +faststart",
    "a.mov": "-c:v prores_ks",
    "a.avi": "-c:v mjpeg",
    "a.mxf": "-c:v mpeg2video",
    "a.dv": "-s 720x576 -pix_fmt yuv420p -frames:v 4",
    "a.ts": "-c:v mpeg2video -q:v 1 -g 1",
}


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    return {name: make_clip(folder / name, options) for name, options in WHOLE.items()}


def packets(path):
    return [(int(packet["pos"]), int(packet["size"])) for packet in ffprobe(path, "-show_packets")["packets"]]


def overwrite(path, position, data):
    content = bytearray(path.read_bytes())
    content[position : position + len(data)] = data
    return bytes(content)


@pytest.mark.parametrize(("content", "cause"), [(b"", "is empty"), (b"A shopping list.\n" * 300, "no video")])
def test_a_file_that_is_no_video_is_named(tmp_path, content, cause):
    (tmp_path / "a.mp4").write_bytes(content)
    with pytest.raises(FilmError, match=rf"a\.mp4: .*{cause}"):
        open_film(tmp_path / "a.mp4")


def test_sound_alone_is_refused_even_with_cover_art(tmp_path):
    options = "-map 0 -map 1 -c:v png -disposition:v attached_pic"
    with pytest.raises(FilmError, match="only sound"):
        open_film(make_clip(tmp_path / "a.mp4", options, tone() + picture(seconds=0.04)))


@pytest.mark.parametrize("name", WHOLE)
def test_a_file_that_is_cut_short_is_refused(whole, tmp_path, name):
    position, size = packets(whole[name])[2]
    (tmp_path / name).write_bytes(whole[name].read_bytes()[: position + size // 2])
    # QuickTime keeps its index at the end, so no frame can be named.
    with pytest.raises(FilmError, match="cut short" if name == "a.mov" else r"frame \d"):
        read_video(tmp_path / name)


@pytest.mark.parametrize("name", ["a.mkv", "a.webm", "a.mp4", "a.avi", "a.mxf"])
def test_a_file_that_is_cut_between_frames_is_refused(whole, tmp_path, name):
    (tmp_path / name).write_bytes(whole[name].read_bytes()[: packets(whole[name])[-3][0]])
    with pytest.raises(FilmError, match="cut short at frame"):
        open_film(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("ffv1.mkv", WHOLE["a.mkv"]),
        ("h264.mp4", "-c:v libx264 -bf 0 -crf 8"),
        ("hevc.mp4", "-c:v libx265 -crf 8 -x265-params bframes=0:hash=1:log-level=none:pools=none"),
        ("mpeg2.mov", "-c:v mpeg2video -q:v 1 -g 1"),
        ("prores.mov", "-c:v prores_ks"),
        ("mjpeg.avi", "-c:v mjpeg -q:v 1"),
    ],
)
def test_a_damaged_frame_is_named(tmp_path, name, options):
    path = make_clip(tmp_path / name, options)
    position, size = packets(path)[11]
    path.write_bytes(overwrite(path, position + size // 4, b"\xff" * (size // 2)))
    with pytest.raises(FilmError, match=f"{name}: frame 11 cannot be decoded"):
        read_video(path)


@pytest.mark.parametrize("frame", [0, 11, 29])
def test_one_flipped_bit_in_ffv1_is_caught_by_its_slice_crc(whole, tmp_path, frame):
    position, size = packets(whole["a.mkv"])[frame]
    middle = position + size // 3
    (tmp_path / "a.mkv").write_bytes(
        overwrite(whole["a.mkv"], middle, bytes([whole["a.mkv"].read_bytes()[middle] ^ 1]))
    )
    with pytest.raises(FilmError, match=f"frame {frame} cannot be decoded"):
        read_video(tmp_path / "a.mkv")


@pytest.mark.parametrize("frame", [0, 11, 28])
def test_frames_that_the_matroska_demuxer_would_skip_are_missed(whole, tmp_path, frame):
    (tmp_path / "a.mkv").write_bytes(overwrite(whole["a.mkv"], packets(whole["a.mkv"])[frame][0] - 3, bytes(8)))
    with pytest.raises(FilmError, match=f"frame {frame} cannot be decoded"):
        open_film(tmp_path / "a.mkv")


def test_a_change_of_size_in_a_video_names_the_frame(whole, tmp_path):
    other = make_clip(tmp_path / "b.ts", "-c:v mpeg2video -s 64x48 -output_ts_offset 1.2")
    (tmp_path / "a.ts").write_bytes(whole["a.ts"].read_bytes() + other.read_bytes())
    with pytest.raises(FilmError, match=r"frame (29|30) "):
        read_video(tmp_path / "a.ts")


@pytest.mark.parametrize(
    "text",
    [
        "ffconcat version 1.0\nfile real.ts\n",
        "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:1.2,\n{path}\n#EXT-X-ENDLIST\n",
        "#EXTM3U\n#EXT-X-TARGETDURATION:2\n#EXTINF:1.2,\nhttp://127.0.0.1:{port}/real.ts\n#EXT-X-ENDLIST\n",
    ],
)
@pytest.mark.parametrize("name", ["a.mp4", "a.m3u8"])
def test_a_playlist_opens_nothing_else(whole, tmp_path, monkeypatch, text, name):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "real.ts").write_bytes(whole["a.ts"].read_bytes())
    with socket.create_server(("127.0.0.1", 0)) as server:
        (tmp_path / name).write_text(text.format(path=tmp_path / "real.ts", port=server.getsockname()[1]))
        with pytest.raises(FilmError, match="no video"):
            open_film(tmp_path / name)
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


class FailingFile:
    """Gives out after so many bytes, as a network or a disk does."""

    def __init__(self, file, budget):
        self.file, self.budget, self.seek, self.tell = file, budget, file.seek, file.tell

    def spend(self, data):
        self.budget -= len(data)
        if self.budget < 0:
            raise StoreError("the store is away")
        return data

    def read(self, size):
        return self.spend(self.file.read(min(size, 4096)))

    def write(self, data):
        return self.file.write(self.spend(data))


@pytest.mark.parametrize("name", ["a.mkv", "a.ts", "a.mov"])
@pytest.mark.parametrize("method", ["open", "create"])
def test_a_failing_store_is_not_blamed_on_the_film(whole, tmp_path, monkeypatch, capfd, name, method):
    copy = Copy(whole[name], tmp_path, chunk=30)
    master, real = copy.path.read_bytes(), getattr(type(copy.store), method)

    @contextmanager
    def failing(*arguments):
        with real(*arguments) as file:
            yield FailingFile(file, whole[name].stat().st_size // 2)

    monkeypatch.setattr(type(copy.store), method, failing)
    with pytest.raises(StoreError):
        copy.join(copy.segments)
    assert copy.path.read_bytes() == master
    if method == "open":
        with pytest.raises(StoreError):
            probe(copy.source)
        with pytest.raises(StoreError):
            list(read_frames(copy.source, copy.info))
    assert capfd.readouterr().err == ""


def test_sound_that_has_to_be_converted_survives_a_bad_packet(tmp_path):
    path = make_clip(tmp_path / "a.mkv", "-c:v ffv1 -c:a mp2", picture() + tone())
    position = int(ffprobe(path, "-show_packets", "-select_streams", "a")["packets"][5]["pos"])
    path.write_bytes(overwrite(path, position + 4, bytes(8)))
    copy = Copy(path, tmp_path / "out", "h264", chunk=30)
    assert "cannot be decoded" in copy.notices[0]
    assert float(ffprobe(copy.path)["streams"][1]["duration"]) == pytest.approx(1.2, abs=0.03)


def test_a_rate_beyond_the_millisecond_needs_a_playing_speed(tmp_path):
    path = make_clip(tmp_path / "a.mov", "-c:v mjpeg", picture(rate=2000, seconds=0.005))
    with pytest.raises(FilmError, match="--frame-rate"):
        open_film(path)
    master = Copy(path, tmp_path / "out", frame_rate=25).path
    assert [time * 25 for time, _ in decoded(master)] == list(range(10))
    assert framemd5(master) == framemd5(path)


def test_a_thousand_frames_a_second_are_kept(tmp_path):
    path = make_clip(tmp_path / "a.mov", "-c:v mjpeg", picture(rate=1000, seconds=0.01))
    assert decoded(Copy(path, tmp_path / "out").path) == decoded(path)


def test_too_large_a_frame_is_refused(tmp_path):
    with pytest.raises(FilmError, match=r"16400×16.*at most 16,384"):
        open_film(make_clip(tmp_path / "a.mkv", "-c:v ffv1 -s 16400x16 -frames:v 1"))
    frame = make_clip(tmp_path / "a.dpx", "-frames:v 1 -pix_fmt rgb48be")
    frame.write_bytes(overwrite(frame, 772, struct.pack(">2I", 16000, 16000)))
    with pytest.raises(FilmError, match=r"16000×16000.*150,000,000"):
        open_film(frame)


@pytest.mark.parametrize("name", ["a.mkv", "a.mp4"])
def test_too_long_a_film_is_refused(whole, monkeypatch, name):
    monkeypatch.setattr(limits, "MAX_FRAMES", 29)
    with pytest.raises(FilmError, match="split it"):
        open_film(whole[name])


@pytest.mark.parametrize("name", [*sorted(WHOLE.keys() - {"a.dv"}), "a.dpx", "a.exr", "a.tif"])
def test_random_damage_gives_every_indexed_frame_or_one_line(whole, tmp_path, name):
    original = whole.get(name) or make_clip(tmp_path / name, "-frames:v 1")
    content, generator = original.read_bytes(), random.Random(name)
    for _ in range(25):
        damaged = bytearray(content)
        position = generator.randrange(generator.choice([900, len(content)]))
        damaged[position : position + 8] = generator.randbytes(8)
        (tmp_path / name).write_bytes(damaged)
        try:
            source, info = open_film(tmp_path / name)
            assert sum(1 for _ in read_frames(source, info)) == info.count
        except FilmError as error:
            assert name in str(error)
            assert "\n" not in str(error)
