import struct

import pytest

from reelwright.errors import FilmError
from reelwright.media import limits, open_film, read_video
from tests.media.clips import Copy, decoded, ffprobe, framemd5, make_clip, make_dpx_scan, patch, picture, tone


def packets(path):
    listed = ffprobe(path, "-show_packets", "-select_streams", "v")["packets"]
    return [(int(packet["pos"]), int(packet["size"])) for packet in listed]


def concealed_in_any_chunks(path, dest):
    with pytest.raises(FilmError, match=r"scan\.damaged_frames"):
        read_video(path)
    copy, *others = (Copy(path, dest / str(chunk), chunk=chunk, conceal=True) for chunk in (1000, 1, 4))
    for other in others:
        assert (other.checksums, other.notices) == (copy.checksums, copy.notices)
    return copy


def with_neighbours(frames, damaged):
    """Each damaged frame keeps its time, and shows the last whole frame or else the first."""
    whole = [frame for frame in range(len(frames)) if frame not in damaged]
    shown = (max((own for own in whole if own <= frame), default=whole[0]) for frame in range(len(frames)))
    return [(time, frames[own][1]) for (time, _), own in zip(frames, shown, strict=True)]


@pytest.mark.parametrize(("group", "hit", "damaged"), [(1, (0, 1, 7, 8, 9, 14), None), (5, (7,), (7, 8, 9))])
def test_ffv1_frames_that_fail_their_checksums_are_replaced(tmp_path, group, hit, damaged):
    path = make_clip(tmp_path / "a.mkv", f"-c:v ffv1 -level 3 -g {group}", picture(seconds=0.6))
    expected, stored = with_neighbours(decoded(path), damaged or hit), packets(path)
    for frame in hit:
        patch(path, stored[frame][0] + stored[frame][1] // 3, b"\xff\0\xff")
    copy = concealed_in_any_chunks(path, tmp_path)
    assert (decoded(copy.path), copy.info.concealed) == (expected, damaged or hit)
    assert "7 to 9" in copy.notice("replaced by a neighbour")


def test_a_frame_that_the_demuxer_loses_keeps_its_time(tmp_path):
    path = make_clip(tmp_path / "a.mkv", "-c:v ffv1 -level 3 -g 1 -cluster_size_limit 1", picture(seconds=0.6))
    expected = with_neighbours(decoded(path), [8])
    patch(path, packets(path)[8][0] - 3, bytes(8))
    assert decoded(concealed_in_any_chunks(path, tmp_path).path) == expected


def test_a_dropout_in_predicted_frames_is_flagged_with_those_that_build_on_it(tmp_path):
    path = make_clip(tmp_path / "a.m2t", "-c:v mpeg2video -g 12 -bf 2 -q:v 1 -f mpegts", picture("160x96"))
    before, data, start = framemd5(path), path.read_bytes(), packets(path)[13][0]
    path.write_bytes(data[: start + 4 * 188] + data[start + 7 * 188 :])
    copy = concealed_in_any_chunks(path, tmp_path)
    after = framemd5(copy.path)
    assert (len(after), copy.info.concealed) == (30, (15,))
    assert after[:13] + after[24:] == before[:13] + before[24:]
    assert copy.notice("predicted from those").endswith("frames 13 to 14, 16 to 23")


@pytest.mark.parametrize("name", ["a.dv", "a.avi"])
def test_a_dv_frame_with_a_false_header_loses_no_time(tmp_path, name):
    options = "-s 720x480 -pix_fmt yuv411p -c:v dvvideo -frames:v 7"
    path = make_clip(tmp_path / name, options, picture(rate="30000/1001"))
    before, header = framemd5(path), path.read_bytes().index(b"\x1f\x07\0", packets(path)[2][0]) + 451
    patch(path, header, bytes([path.read_bytes()[header] & 0xE0 | 4]))
    with pytest.raises(FilmError, match="frame 2 cannot be decoded"):
        read_video(path)
    copy = Copy(path, tmp_path / "out", conceal=True)
    assert 2 in copy.info.concealed
    assert framemd5(copy.path) == [own for _, own in with_neighbours(list(enumerate(before)), copy.info.concealed)]


def test_missing_empty_and_truncated_files_of_a_scan_are_replaced(tmp_path):
    scan = tmp_path / "scan"
    make_dpx_scan(scan, 8)
    before = framemd5(scan / "f_%04d.dpx")
    (scan / "f_0000.dpx").write_bytes(b"")
    (scan / "f_0004.dpx").unlink()
    (scan / "f_0005.dpx").write_bytes((scan / "f_0005.dpx").read_bytes()[:3000])
    expected = [before[frame] for frame in (1, 1, 2, 3, 3, 3, 6, 7)]
    for kind, chunk in (("ffv1", 8), ("dpx", 1)):
        copy = Copy(scan, tmp_path / kind, kind, chunk, conceal=True)
        assert (copy.info.concealed, copy.info.timecode) == ((0, 4, 5), "01:00:00:00")
        assert framemd5(copy.path / "f_%04d.dpx" if kind == "dpx" else copy.path) == expected
    assert [(copy.path / f"f_000{frame}.dpx").read_bytes()[1923] for frame in range(8)] == list(range(8))


def test_a_long_run_of_damage_is_refused_all_the_same(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CONCEALED_FILES", 2)
    make_dpx_scan(tmp_path / "scan")
    for frame in (1, 2, 3):
        (tmp_path / f"scan/f_000{frame}.dpx").write_bytes(b"x")
    with pytest.raises(FilmError, match="more than 2 frames in a row are damaged at frame 3"):
        Copy(tmp_path / "scan", tmp_path / "out", chunk=1, conceal=True)


def test_an_avi_that_ends_in_dropped_frames_is_intact(tmp_path):
    path = make_clip(tmp_path / "a.avi", "-c:v huffyuv -c:a pcm_s16le", picture() + tone())
    data = bytearray(path.read_bytes())
    rows = [row for row in range(data.rindex(b"idx1") + 8, len(data), 16) if data[row : row + 4] == b"00dc"]
    for row in rows[-5:]:
        offset, size = struct.unpack_from("<2I", data, row + 8)
        struct.pack_into("<I4sI", data, data.index(b"movi") + offset + 4, 0, b"JUNK", size - 8)
        struct.pack_into("<3I", data, row + 4, 0, offset, 0)
    path.write_bytes(data)
    info = open_film(path)[1]
    assert (info.count, info.duration, info.notices) == (25, 1.2, ())


def test_a_container_that_is_not_read_is_called_unsupported(tmp_path):
    with pytest.raises(FilmError, match="no video of a supported kind"):
        open_film(make_clip(tmp_path / "a.avi", "-f swf"))
