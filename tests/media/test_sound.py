"""Sound is whole and in step in every format, or a notice or a refusal says otherwise."""

import struct
from fractions import Fraction

import numpy as np
import pytest

from reelwright.errors import FilmError
from reelwright.media import find_films, list_films, open_film, open_output, probe
from reelwright.media.formats import wave
from reelwright.store import open_store
from tests.media.clips import Copy, decoded, ffmpeg, ffprobe, framemd5, make_clip, make_dpx_scan, patch, picture, tone

RATE = 48_000
FLASH = "drawbox=c=white:t=fill:enable='gte(t,1.6)'"


def beep(start, seconds):
    return ["-f", "lavfi", "-i", f"aevalsrc='gte(t,{start})*cos(6000*(t-{start}))/2':s={RATE}:d={seconds}:n=1920"]


def pcm(path, *options):
    return ffmpeg("-i", path, *options, "-f", "s32le", "-")


def flash_and_beep(copy):
    """Their times. Only Matroska's sound is played by its timestamps."""
    frames, sound, rate = copy.path, copy.path, ()
    if copy.path.is_dir():
        frames, sound, rate = (
            copy.path / "copy_%07d.dpx",
            copy.path / "copy.wav",
            ("-framerate", copy.output.video.rate),
        )
    levels = np.frombuffer(
        ffmpeg("-i", frames, "-fps_mode", "passthrough", "-s", "1x1", "-pix_fmt", "gray", "-f", "rawvideo", "-"),
        np.uint8,
    )
    flash = decoded(frames, before=rate)[np.argmax(levels > 230)][0]
    return float(flash), onset(sound)


def onset(path):
    timed = ("-af", "aresample=async=1:min_hard_comp=0.005") if path.suffix == ".mkv" else ()
    start = float(ffprobe(path, "-show_streams", "-select_streams", "a")["streams"][0].get("start_time", 0))
    if timed:  # The header says nothing of a track that starts late.
        start = float(ffprobe(path, "-show_packets", "-select_streams", "a")["packets"][0]["pts_time"])
    return start + np.argmax(np.abs(np.frombuffer(pcm(path, "-ac", 1, *timed), "<i4")) > 1 << 28) / RATE


@pytest.mark.parametrize("kind", ["ffv1", "dpx"])
@pytest.mark.parametrize(
    ("name", "options"),
    [("a.flac", ""), ("a.aif", "-c:a pcm_s24be"), ("a.w64", "-c:a pcm_s24le"), ("a.caf", "-c:a alac"), ("a.wv", "")],
)
def test_lossless_sound_of_any_format_is_kept_exactly(tmp_path, name, options, kind):
    make_dpx_scan(tmp_path / "scan")
    sound = make_clip(tmp_path / "scan" / name, options, tone(seconds=0.25))
    copy = Copy(tmp_path / "scan", tmp_path / "out", kind)
    assert pcm(copy.path if kind == "ffv1" else copy.path / "a.wav") == pcm(sound)
    assert copy.info.notices == ()


@pytest.mark.parametrize("name", ["a.wav", "a.rf64", "a.w64", "a.aiff", "a.caf", "a.flac"])
def test_sound_that_is_cut_short_is_refused(tmp_path, name):
    make_dpx_scan(tmp_path / "scan")
    sound = make_clip(tmp_path / "scan" / name, "-f wav -rf64 always" * (name == "a.rf64"), tone(seconds=0.25))
    sound.write_bytes(sound.read_bytes()[:-600])
    with pytest.raises(FilmError, match=f"{name}: the sound is .*cut short"):
        open_film(tmp_path / "scan")


@pytest.mark.parametrize("kind", ["ffv1", "dpx"])
def test_a_wav_whose_size_has_wrapped_is_read_whole(tmp_path, monkeypatch, kind):
    monkeypatch.setattr(wave, "WRAP", 1 << 14)
    make_dpx_scan(tmp_path / "scan")
    sound = make_clip(tmp_path / "scan/a.wav", "", tone(seconds=0.25))
    expected, data = pcm(sound), sound.read_bytes()
    sound.write_bytes(data + b"LIST\4\0\0\0INFO")
    for field, size in ((4, len(data) + 4), (data.index(b"data") + 4, 24_000)):
        patch(sound, field, struct.pack("<I", size % wave.WRAP))
    copy = Copy(tmp_path / "scan", tmp_path / "out", kind)
    assert pcm(copy.path if kind == "ffv1" else copy.path / "a.wav") == expected
    assert copy.info.notices == ()


def test_sound_of_another_length_gets_a_notice(tmp_path):
    make_dpx_scan(tmp_path / "scan")
    make_clip(tmp_path / "scan/a.wav", "", tone(seconds=1))
    assert open_film(tmp_path / "scan")[1].notices == ("a.wav lasts 1.00 s, but the picture 0.25 s",)


@pytest.mark.parametrize("kind", ["ffv1", "prores-422-hq", "h264", "dpx"])
@pytest.mark.parametrize("start", [0.21, -0.3])
def test_bwf_is_laid_by_its_time_reference(tmp_path, start, kind):
    make_dpx_scan(tmp_path / "scan", 24)
    options = f"-write_bext 1 -metadata time_reference={round((3600 + start) * RATE)}"
    sound = make_clip(tmp_path / "scan/a.wav", options, beep(0.5, 1))
    copy = Copy(tmp_path / "scan", tmp_path / "out", kind, chunk=24)
    first_frame = 0 if kind == "dpx" else float(decoded(copy.path)[0][0])
    assert onset(copy.path / "a.wav" if kind == "dpx" else copy.path) - first_frame == pytest.approx(
        0.5 + start, abs=0.002
    )
    assert f"{start:+.3f} s" in copy.notice("time reference")
    assert kind != "ffv1" or pcm(copy.path) == pcm(sound)
    assert kind != "dpx" or open_film(copy.path)[1].sound.file_starts == (0,)


def test_a_time_reference_far_from_the_timecode_is_not_followed(tmp_path):
    make_dpx_scan(tmp_path / "scan")
    make_clip(tmp_path / "scan/a.wav", f"-write_bext 1 -metadata time_reference={50_000 * RATE}", beep(0.1, 0.25))
    copy = Copy(tmp_path / "scan", tmp_path / "out")
    assert onset(copy.path) == pytest.approx(0.1, abs=0.002)
    assert copy.notice("outside the picture's timecode")


@pytest.mark.parametrize("kind", ["ffv1", "prores-422-hq", "h264", "dpx"])
@pytest.mark.parametrize("lost", ["picture", "sound", pytest.param("both", marks=pytest.mark.soak)])
def test_flash_and_beep_stay_together_through_a_gap(tmp_path, lost, kind):
    gap = "select='not(between(n,10,24))'"
    options = f"-vf {FLASH}{f',{gap}' * (lost != 'sound')} -fps_mode passthrough -c:v ffv1 -c:a pcm_s16le"
    path = make_clip(
        tmp_path / "a.mkv", options + f" -af a{gap}" * (lost != "picture"), picture("32x32", seconds=2) + beep(1.6, 2)
    )
    copy = Copy(path, tmp_path / "out", kind, chunk=20)
    assert flash_and_beep(copy) == pytest.approx((1.6, 1.6), abs=0.002)
    if kind == "dpx" and lost != "sound":
        assert "15 copies, the first of frame 9" in copy.notice("held")
        master = probe(open_output(copy.store, copy.key))
        assert [master.index.seconds(frame) for frame in range(master.count)] == [time for time, _ in decoded(path)]


@pytest.mark.parametrize("kind", ["ffv1", "prores-422-hq", "dpx"])
@pytest.mark.parametrize("offset", [0, 5000])
def test_sound_follows_the_picture_where_recordings_were_joined(tmp_path, offset, kind):
    coding = "-c:v mpeg2video -c:a ac3"
    first = make_clip(tmp_path / "1.ts", coding, picture("32x32", seconds=1) + beep(9, 0.7))
    options = f"{coding} -vf {FLASH.replace('1.6', '0.6')} -output_ts_offset {offset}"
    second = make_clip(tmp_path / "2.ts", options, picture("32x32", seconds=1) + beep(0.6, 1))
    (tmp_path / "a.ts").write_bytes(first.read_bytes() + second.read_bytes())
    copy = Copy(tmp_path / "a.ts", tmp_path / "out", kind, chunk=50)
    flash, sound = flash_and_beep(copy)
    assert (sound, copy.info.duration) == pytest.approx((flash, 2), abs=0.002)


@pytest.mark.parametrize("kind", ["ffv1", "dpx"])
def test_a_track_that_begins_late_is_kept_in_its_place(tmp_path, kind):
    inputs = [*picture("32x32", seconds=10), "-itsoffset", 9, *beep(0.5, 1)]
    path = make_clip(tmp_path / "a.ts", f"-c:a ac3 -vf {FLASH.replace('1.6', '9.48')}", inputs)
    flash, sound = flash_and_beep(Copy(path, tmp_path / "out", kind, chunk=250))
    assert sound - flash == pytest.approx(0.02, abs=0.002)


@pytest.mark.parametrize("frames", [23, 24])
def test_film_with_repeat_field_flags_gets_its_true_rate(tmp_path, frames):
    stream = make_clip(tmp_path / "a.m2v", f"-frames:v {frames} -g 1 -flags +ildct", picture("32x32", "30000/1001"))
    data = bytearray(stream.read_bytes())
    extensions = [
        at + 4 for at in range(len(data) - 8) if data[at : at + 4] == b"\0\0\1\xb5" and data[at + 4] >> 4 == 8
    ]
    for number, at in enumerate(extensions):
        data[at + 3] = data[at + 3] & 0x7D | (0x82, 0x00, 0x02, 0x80)[number % 4]  # top field first, and repeated
        data[at + 4] |= 0x80  # a progressive frame
    stream.write_bytes(data)
    copy = Copy(
        make_clip(tmp_path / "a.vob", "-c copy", ["-fflags", "+genpts", "-i", stream]), tmp_path / "out", "dpx", 30
    )
    assert len(list(copy.path.iterdir())) == frames
    assert struct.unpack_from(">f", (copy.path / "copy_0000000.dpx").read_bytes(), 1724)[0] == pytest.approx(
        24000 / 1001
    )


@pytest.mark.parametrize("kind", ["ffv1", "dpx"])
@pytest.mark.parametrize(("name", "options"), [("a.dv", "-s 720x576 -pix_fmt yuv420p -ac 2"), ("a.ts", "-c:a mp2")])
def test_a_change_of_sample_rate_keeps_pitch_and_length(tmp_path, name, options, kind):
    parts = [
        make_clip(tmp_path / f"{rate}{name}", f"{options} -ar {rate}", picture(seconds=0.2) + tone(1000, 0.24))
        for rate in (48_000, 32_000)
    ]
    (tmp_path / name).write_bytes(b"".join(part.read_bytes() for part in parts))
    copy = Copy(tmp_path / name, tmp_path / "out", kind, chunk=30)
    sound = np.frombuffer(pcm(copy.path if kind == "ffv1" else copy.path / "copy.wav", "-ac", 1), "<i4")
    assert len(sound) / RATE == pytest.approx(0.4, abs=0.06 if name == "a.ts" else 0.001)
    assert np.argmax(np.abs(np.fft.rfft(sound[-7200:-2400]))) * 10 == 1000
    assert copy.notice("resampled to 48000 Hz")


@pytest.mark.parametrize(
    "names",
    [
        ("VIDEO/0001AB.MXF", "AUDIO/0001AB00.MXF", "AUDIO/0001AB01.MXF", "VIDEO/0002CD.MXF"),
        ("clip_v1.mxf", "clip_a1.mxf", "clip_a2.mxf", "other_v1.mxf"),
    ],
)
def test_the_files_of_an_op_atom_clip_are_one_film(tmp_path, names):
    coding = "-f mxf_opatom -s 256x120 -c:v dnxhd -profile:v dnxhr_lb -pix_fmt yuv422p"
    video, *sounds, other = (tmp_path / "card" / name for name in names)
    for path in (video, other):
        make_clip(path, coding, picture(seconds=0.2))
    for number, path in enumerate([*sounds, tmp_path / "card/lost/alone.mxf"], 1):
        make_clip(path, "-f mxf_opatom -c:a pcm_s24le", tone(200 * number, 0.2))
    listing = list_films(open_store(tmp_path / "card"))
    assert [len(film.sound) for film in listing.films] == [2, 0]
    assert ["alone.mxf" in notice for notice in listing.notices] == [True]
    master = Copy(listing.films[0], tmp_path / "out").path
    assert [pcm(master, "-map", f"0:a:{track}") for track in (0, 1)] == [pcm(path) for path in sounds]
    assert framemd5(master) == framemd5(video)
    assert "OP-Atom" in probe(listing.films[1]).notices[0]
    assert (
        find_films(open_store(tmp_path / "card"), names[0])[0].identity == listing.films[0].identity or "/" in names[0]
    )


@pytest.mark.parametrize("asked", ["", "a.mov"])
@pytest.mark.parametrize("mute", [True, False])
def test_a_mute_video_takes_the_sound_of_its_name(tmp_path, asked, mute):
    make_clip(tmp_path / "a.mov", "-c:v mjpeg", picture() + tone() * (not mute))
    make_clip(tmp_path / "a.wav", "", tone())
    listing = list_films(open_store(tmp_path), asked)
    assert (len(listing.films[0].sound), len(listing.notices)) == (mute, not mute and not asked)


@pytest.mark.parametrize(("seconds", "taken"), [(Fraction(1, 4), True), (1, False)])
def test_sound_of_another_name_is_taken_only_if_it_lasts_as_long(tmp_path, seconds, taken):
    make_dpx_scan(tmp_path / "nanook")
    make_clip(tmp_path / "mix.wav", "", tone(seconds=float(seconds)))
    listing = list_films(open_store(tmp_path))
    assert (len(listing.films[0].sound), len(listing.notices)) == (taken, not taken)
