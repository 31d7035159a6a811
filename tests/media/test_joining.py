import re
import struct
import subprocess
from dataclasses import replace
from fractions import Fraction

import av
import numpy as np
import pytest

from reelwright.media import (
    Segment,
    SegmentError,
    find_films,
    join_segments,
    open_film,
    plan_output,
    probe,
    read_frames,
    read_video,
)
from reelwright.store import open_store
from tests.media.clips import (
    Copy,
    decoded,
    encode_segment,
    ffmpeg,
    ffprobe,
    framemd5,
    make_clip,
    make_dpx_scan,
    picture,
    ranges,
    tone,
)

SHOWN_AS = [
    "width",
    "height",
    "sample_aspect_ratio",
    "color_range",
    "color_space",
    "color_transfer",
    "color_primaries",
    "r_frame_rate",
]


def sound(path, track=0):
    return ffmpeg("-i", path, "-map", f"0:a:{track}", "-f", "s32le", "-")


def start_and_onset(path):
    """The first frame's time, and the seconds from there to the first loud sample."""
    samples = path.with_suffix(".pcm")
    listing = "-map 0:v:0 -map 0:a:0 -fps_mode passthrough -enc_time_base:v 1:48000 -f framecrc -"
    lines = ffmpeg("-copyts", "-i", path, *listing.split(), "-map", "0:a:0", "-f", "s16le", samples).decode()
    rows = [line.split(",") for line in lines.splitlines() if not line.startswith("#")]
    frame, sample = (next(int(row[2]) for row in rows if row[0] == stream) for stream in "01")
    loud = np.argmax(np.abs(np.fromfile(samples, np.int16)) > 2000)
    return frame / 48000, (sample + loud - frame) / 48000


@pytest.fixture(scope="module")
def many_tracks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tracks")
    (folder / "titles.srt").write_text("1\n00:00:00,200 --> 00:00:00,900\nA títle\ncard\n", encoding="utf-8")
    (folder / "tags.txt").write_text(
        ";FFMETADATA1\ntitle=Reel one\nSHELF=B 12\n[CHAPTER]\nTIMEBASE=1/1000\nSTART=0\nEND=600\ntitle=Opening\n"
    )
    (folder / "notes.txt").write_text("Nitrate print")
    inputs = [*picture(), *tone(440), *tone(660), "-i", folder / "titles.srt", "-i", folder / "tags.txt"]
    options = (
        "-map 0 -map 1 -map 2 -map 3 -map_metadata 4 -c:v ffv1 -c:a:0 pcm_s24le -c:a:1 flac -c:s srt "
        "-metadata:s:a:0 language=eng -metadata:s:a:1 language=fra -metadata:s:v title=Print -timecode 10:00:00:05 "
        "-disposition:a:0 0 -disposition:a:1 default -metadata:s:t mimetype=text/plain"
    )
    return make_clip(folder / "tracks.mkv", options, [*inputs, "-attach", folder / "notes.txt"])


@pytest.mark.parametrize("kind", ["ffv1", "prores-422-hq"])
def test_sound_subtitles_chapters_timecode_and_tags_are_kept(many_tracks, tmp_path, kind):
    master = Copy(many_tracks, tmp_path, kind).path
    assert [sound(master, track) for track in (0, 1)] == [sound(many_tracks, track) for track in (0, 1)]
    found = ffprobe(master)
    tracks = [stream for stream in found["streams"] if stream["codec_type"] == "audio"]
    assert [track["tags"]["language"] for track in tracks] == ["eng", "fra"]
    assert [track["disposition"]["default"] for track in tracks] == [0, 1]
    subtitles = ffmpeg("-i", master, "-map", "0:s:0", "-f", "srt", "-").decode().replace("\r", "")
    assert "00:00:00,200 --> 00:00:00,900\nA títle\ncard" in subtitles
    assert [(chapter["tags"]["title"], chapter["end_time"]) for chapter in found["chapters"]] == [
        ("Opening", "0.600000")
    ]
    assert (found["format"]["tags"]["title"], found["format"]["tags"]["SHELF"]) == ("Reel one", "B 12")
    assert {name.lower(): value for name, value in found["streams"][0]["tags"].items()}["timecode"] == "10:00:00:05"
    if kind == "ffv1":
        assert found["streams"][0]["tags"]["title"] == "Print"
        assert [stream["codec_name"] for stream in found["streams"][1:4]] == ["pcm_s24le", "flac", "subrip"]
        assert found["streams"][4]["tags"]["filename"] == "notes.txt"
        assert b"Nitrate print" in master.read_bytes()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("broadcast.ts", "-c:v mpeg2video -c:a s302m -strict -2 -ac 2 -sample_fmt s32"),
        ("disc.vob", "-c:v mpeg2video -c:a pcm_dvd -ac 2"),
        ("old.mov", "-c:v mjpeg -c:a pcm_mulaw"),
        ("camera.mxf", "-c:v mpeg2video -c:a pcm_s24le"),
        ("tape.dv", "-s 720x576 -pix_fmt yuv420p -ac 2 -t 0.2"),
        ("capture.avi", "-c:v mjpeg -c:a pcm_s16le"),
    ],
)
def test_every_sample_of_sound_survives(tmp_path, name, options):
    path = make_clip(tmp_path / name, options, picture() + tone())
    assert sound(Copy(path, tmp_path / "out", chunk=30).path) == sound(path)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("late.ts", "-c:v mpeg2video -bf 2 -c:a mp2 -output_ts_offset 600"),
        ("adts.ts", "-c:v libx264 -c:a aac"),
        ("primed.mp4", "-c:v libx264 -c:a aac"),
        ("opus.mkv", "-c:v ffv1 -c:a libopus"),
    ],
)
def test_sound_stays_in_step(tmp_path, name, options):
    path = make_clip(tmp_path / name, f"{options} -af adelay=500,volume=4 -t 0.8", picture() + tone())
    start, onset = start_and_onset(path)
    for kind in ("ffv1", "prores-422-hq", "h264"):
        expected = (0 if kind == "h264" else start, onset)
        assert start_and_onset(Copy(path, tmp_path / kind, kind, 11).path) == pytest.approx(expected, abs=0.002), kind


@pytest.mark.parametrize("kind", ["ffv1", "h264"])
def test_sound_stays_in_step_in_a_copy_of_a_master(tmp_path, kind):
    path = make_clip(tmp_path / "a.mp4", "-c:v libx264 -c:a aac -af adelay=500,volume=4 -t 0.8", picture() + tone())
    master = Copy(path, tmp_path / "first", chunk=30).path
    assert start_and_onset(Copy(master, tmp_path / "second", kind).path) == pytest.approx((0, 0.5), abs=0.002)


def test_quicktime_subtitles_and_cover_art_reach_the_master(many_tracks, tmp_path):
    cover, path = make_clip(tmp_path / "cover.png", "-frames:v 1"), tmp_path / "a.mp4"
    options = "-map 0:v -map 0:s -map 1 -c:v:0 libx264 -c:v:1 copy -disposition:v:1 attached_pic -c:s mov_text"
    ffmpeg("-i", many_tracks, "-i", cover, *options.split(), path)
    copy = Copy(path, tmp_path / "out")
    assert "A títle" in ffmpeg("-i", copy.path, "-map", "0:s:0", "-f", "srt", "-").decode()
    assert cover.read_bytes() in copy.path.read_bytes()
    assert copy.notices == ("subtitle track 1 (mov_text) is converted to plain text, without any styling",)


def test_a_track_that_is_left_out_is_named(tmp_path):
    path = make_clip(tmp_path / "a.mkv", "-map 0 -map 1 -c:v ffv1", picture("32x32") + picture())
    copy = Copy(path, tmp_path / "out")
    assert copy.info.width == 96
    assert copy.notices == ("video track 0 (ffv1) cannot be carried over and is left out",)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("full.mkv", "-c:v ffv1 -color_range pc -colorspace bt709 -color_primaries bt709 -color_trc bt709"),
        ("jpeg.mp4", "-c:v libx264 -pix_fmt yuvj420p -colorspace smpte170m"),
        ("anamorphic.mkv", "-c:v ffv1 -vf setsar=16/11"),
        ("odd-aspect.mov", "-c:v libx264 -vf setsar=sar=4320/4739:max=9999"),
        ("ntsc.mp4", "-c:v libx264 -r 24000/1001"),
        ("variable.mkv", "-c:v libx264 -vf select='not(eq(mod(n,7),3))' -fps_mode vfr"),
    ],
)
def test_a_master_is_timed_and_tagged_as_its_source(tmp_path, name, options):
    path = make_clip(tmp_path / name, options)
    master = Copy(path, tmp_path / "out").path
    before, after = (ffprobe(file)["streams"][0] for file in (path, master))
    assert [after.get(field) for field in SHOWN_AS] == [before.get(field) for field in SHOWN_AS]
    for (time, checksum), (kept_time, kept_checksum) in zip(decoded(path), decoded(master), strict=True):
        assert kept_checksum == checksum
        assert abs(kept_time - time) <= Fraction(1, 2000)


@pytest.mark.parametrize("kind", ["ffv1", "prores-422-hq", "h264"])
def test_rotation_aspect_and_hdr_metadata_are_kept(tmp_path, kind):
    hdr = "master-display=G(13250,34500)B(7500,3000)R(34000,16000)WP(15635,16450)L(10000000,50):max-cll=1000,400"
    tags = "-colorspace bt2020nc -color_primaries bt2020 -color_trc smpte2084 -vf setsar=4/3"
    upright = make_clip(
        tmp_path / "upright.mp4",
        f"-frames:v 3 -c:v libx265 -pix_fmt yuv420p10le {tags} -x265-params log-level=none:pools=none:{hdr}",
    )
    # The options that set a rotation differ between FFmpeg's versions, so the track's matrix is written directly.
    before, track, after = upright.read_bytes().partition(b"tkhd")
    matrix = struct.pack(">9i", 0, -65536, 0, 65536, 0, 0, 0, 0, 1 << 30)
    (tmp_path / "a.mp4").write_bytes(before + track + after[:40] + matrix + after[76:])
    master = Copy(tmp_path / "a.mp4", tmp_path / "out", kind).path
    stream = ffprobe(master)["streams"][0]
    found = {name: value for data in stream["side_data_list"] for name, value in data.items()}
    assert (stream["color_transfer"], stream["color_primaries"]) == ("smpte2084", "bt2020")
    assert (found["max_content"], found["max_average"]) == (1000, 400)
    expected = {"red_x": 0.68, "green_y": 0.69, "white_point_x": 0.3127, "min_luminance": 0.005, "max_luminance": 1000}
    assert {name: float(Fraction(found[name])) for name in expected} == pytest.approx(expected, rel=1e-3)
    assert stream["sample_aspect_ratio"] == "4:3"
    # FFmpeg reads Matroska's rotation from 6.1 on, so the one in PyAV is asked.
    with av.open(master) as container:
        assert next(container.decode(video=0)).rotation == 90


@pytest.mark.parametrize("kind", ["ffv1", "prores-422-hq", "h264"])
@pytest.mark.parametrize(
    ("name", "options", "top_first"),
    [
        ("dv.avi", "-vf scale=720:576,setfield=bff -pix_fmt yuv420p -c:v dvvideo", 0),
        ("tv.ts", "-vf setfield=tff -flags +ildct+ilme -c:v mpeg2video", 1),
    ],
)
def test_interlaced_video_stays_interlaced(tmp_path, name, options, top_first, kind):
    master = Copy(make_clip(tmp_path / name, f"{options} -frames:v 3"), tmp_path / "out", kind, chunk=2).path
    found = ffprobe(master, "-show_frames", "-show_streams")
    assert [(frame["interlaced_frame"], frame["top_field_first"]) for frame in found["frames"]] == [(1, top_first)] * 3
    assert found["streams"][0]["field_order"][0] == "bt"[top_first]


def test_a_master_is_ffv1_level_3_in_key_frames_and_does_not_depend_on_the_chunks(many_tracks, tmp_path):
    one, other = (Copy(many_tracks, tmp_path / str(chunk), chunk=chunk).path for chunk in (4, 1000))
    assert one.read_bytes() == other.read_bytes()
    assert {packet["flags"][0] for packet in ffprobe(one, "-show_packets", "-select_streams", "v")["packets"]} == {"K"}
    command = ["ffmpeg", "-debug", "pict", "-i", one, "-frames:v", "1", "-f", "null", "-"]
    assert re.search(r"ver:3\.\d.* ec:1 intra:1", subprocess.run(command, capture_output=True, text=True).stderr)


@pytest.mark.parametrize("kind", ["ffv1", "prores-4444", "h264", "dpx"])
def test_ranges_of_a_published_output_serve_as_segments(tmp_path, kind):
    path = make_clip(tmp_path / "a.ts", "-c:v mpeg2video -output_ts_offset 7", picture(rate="30000/1001"))
    copy = Copy(path, tmp_path / "out", kind, chunk=8)
    output = copy.path if copy.output.suffix else copy.path / "copy_%07d.dpx"
    before = framemd5(output)
    redone = copy.segments[2].frames
    black = [tuple(map(np.zeros_like, planes)) for planes in read_frames(copy.source, copy.info, redone)]
    segment, checksums = encode_segment(copy.store, "work/again", copy.output, redone, black)
    kept = [replace(old, key=copy.key, published=True) for old in copy.segments]
    copy.join([*kept[:2], segment, *kept[3:]])
    assert framemd5(output) == before[:16] + checksums + before[24:] != before


@pytest.mark.parametrize("kind", ["ffv1", "tiff"])
@pytest.mark.parametrize("damage", ["missing", "cut short", "flipped byte", "too few frames"])
def test_a_bad_segment_is_named_and_nothing_is_published(many_tracks, tmp_path, kind, damage):
    copy = Copy(many_tracks, tmp_path, kind, chunk=12)
    copy.store.delete([entry.key for entry in copy.store.list() if entry.key.startswith("copy")])
    file = tmp_path / ("work/12" if kind == "ffv1" else "work/12/20")
    data = bytearray(file.read_bytes())
    data[len(data) // 2 + 700] ^= 1
    file.unlink()
    if damage != "missing":
        contents = {
            "cut short": data[:5000],
            "flipped byte": data,
            "too few frames": (tmp_path / ("work/24" if kind == "ffv1" else "work/24/24")).read_bytes(),
        }
        file.write_bytes(contents[damage])
    with pytest.raises(SegmentError) as raised:
        copy.join(copy.segments)
    assert raised.value.key == "work/12"
    assert [entry.key for entry in copy.store.list() if entry.key.startswith("copy")] == []


def test_segments_with_other_encoder_settings_are_refused(many_tracks, tmp_path):
    copy = Copy(many_tracks, tmp_path, chunk=15)
    make_clip(tmp_path / "other.mkv", "-c:v ffv1 -level 3 -g 1 -coder 1 -frames:v 15")
    with pytest.raises(SegmentError, match="other settings"):
        copy.join([copy.segments[0], Segment(copy.store, "other.mkv", range(15, 30))])
    with pytest.raises(ValueError, match="do not cover"):
        copy.join(copy.segments[:1])


def test_the_mask_is_lossless_and_silent(many_tracks, tmp_path):
    source, info = open_film(many_tracks)
    store, output = open_store(tmp_path), plan_output("mask", info)
    masks = np.random.default_rng(0).random((info.count, info.height, info.width)) < 0.01
    masks[3::4] = False
    segments = [
        encode_segment(store, f"{frames.start}", output, frames, [(masks[frame],) for frame in frames])[0]
        for frames in ranges(info.count, 16)
    ]
    join_segments(segments, output, source, info, store, "mask.mkv")
    assert (
        ffmpeg("-i", tmp_path / "mask.mkv", "-f", "rawvideo", "-pix_fmt", "gray", "-")
        == (masks * 255).astype("u1").tobytes()
    )
    np.testing.assert_array_equal(read_video(tmp_path / "mask.mkv"), masks * 255)
    assert len(ffprobe(tmp_path / "mask.mkv")["streams"]) == 1


@pytest.mark.parametrize("kind", ["ffv1", "dpx", "exr"])
def test_threads_change_no_byte(tmp_path, kind):
    make_dpx_scan(tmp_path / "scan", 9)
    for film in (make_clip(tmp_path / "a.mkv", "-c:v ffv1 -level 3 -g 4"), tmp_path / "scan"):
        one, many = (Copy(film, tmp_path / f"{film.stem}{count}", kind, threads=count) for count in (1, 3))
        files = [[file.read_bytes() for file in sorted(copy.path.glob("*")) or [copy.path]] for copy in (one, many)]
        assert (one.checksums, files[0]) == (many.checksums, files[1])


def test_a_film_goes_from_bucket_to_bucket(many_tracks, tmp_path, bucket):
    store, key = open_store(bucket), "Élan d'été 100% #2.MKV"
    store.write(key, many_tracks.read_bytes())
    (source,) = find_films(store)
    info = probe(source)
    output = plan_output("ffv1", info)
    segments = [
        encode_segment(store, f"work/{frames.start}", output, frames, read_frames(source, info, frames))[0]
        for frames in ranges(info.count, 16)
    ]
    joined = join_segments(segments, output, source, info, store, "master.mkv")
    local = Copy(many_tracks, tmp_path).path.read_bytes()
    assert (store.read("master.mkv")[0], joined.size) == (local, len(local))
