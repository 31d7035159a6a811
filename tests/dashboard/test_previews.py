import io
import subprocess

import av
import cv2
import numpy as np
import pytest

import reelwright
from reelwright.media import write_video
from reelwright.store.layout import Layout
from reelwright_flows.dashboard import previews

# Each frame's grey level says which it is.
LEVELS = np.arange(20) * 8 + 40
RAMP = np.broadcast_to(LEVELS[:, None, None], (20, 36, 48)).astype(np.uint8)


def ffmpeg(*arguments):
    subprocess.run(["ffmpeg", "-v", "error", *map(str, arguments)], check=True)


def copied(source, dest, **settings):
    [result] = reelwright.restore(source, dest, preset="copy", settings=settings, workers=1)
    assert result.done, result.reason
    return result.film


def frames_shown(client, film):
    """Frame by frame, the shot that holds it."""
    rows = client.app.state.index.rows("SELECT * FROM shots ORDER BY shot")
    return [{"film": film, "shot": row["shot"], "frame": frame} for row in rows for frame in previews.frames_of(row)]


def still(client, query):
    response = client.get("/still", params=query).raise_for_status()
    return np.split(cv2.imdecode(np.frombuffer(response.content, np.uint8), cv2.IMREAD_COLOR)[..., ::-1], 3), response


def thumbnail(client, film):
    jpeg = client.get("/thumbnail", params={"film": film}).content
    return cv2.imdecode(np.frombuffer(jpeg, np.uint8), cv2.IMREAD_COLOR)


@pytest.fixture
def source(tmp_path):
    return write_video(tmp_path / "ramp.mkv", RAMP)


@pytest.mark.parametrize("format", ["ffv1", "prores-422-hq", "tiff"])
def test_a_still_is_the_very_frame_despite_b_frames_and_an_uneven_late_clock(connect, source, tmp_path, format):
    clock = "setpts=(N+3*gte(N\\,9))*1001/30000/TB+2/TB"
    exact = ("-fps_mode", "passthrough", "-enc_time_base", "1/30000")
    ffmpeg("-i", source, "-vf", f"{clock},format=yuv420p", *exact, "-crf", 8, tmp_path / "late.mp4")
    film = copied(tmp_path / "late.mp4", tmp_path / "out", **{"output.format": format})
    client = connect(tmp_path / "out")
    queries = frames_shown(client, film)
    for frame in (19, 0, 8, 9, 10):
        (before, after, mask), _ = still(client, queries[frame])
        assert (before.mean(), after.mean()) == pytest.approx((LEVELS[frame],) * 2, abs=2.5)
        assert not mask.any()


def test_a_turned_film_is_shown_upright_in_its_own_shape(connect, tmp_path):
    corner = RAMP[:1].repeat(3, 0)
    corner[:, :12, :12] = 230
    write_video(tmp_path / "flat.mp4", corner)
    with av.open(tmp_path / "flat.mp4") as flat, av.open(tmp_path / "turned.mp4", "w") as turned:
        stream = turned.add_stream("libx264", 24, width=48, height=36)
        stream.set_display_rotation(90)
        for frame in [*flat.decode(video=0), None]:
            turned.mux(stream.encode(frame))
    ffmpeg("-i", tmp_path / "turned.mp4", "-frames:v", 1, tmp_path / "upright.png")
    film = copied(tmp_path / "turned.mp4", tmp_path / "out")
    client = connect(tmp_path / "out")
    (before, after, _), response = still(client, {"film": film, "shot": 0, "frame": 0})
    assert np.abs(thumbnail(client, film).astype(int) - after).mean() < 3
    assert np.abs(after.astype(int) - cv2.imread(str(tmp_path / "upright.png"))).mean() < 3
    assert np.array_equal(before, after)
    assert "aspect=0.75" in response.headers["Reelwright-Picture"]


def test_an_anamorphic_thumbnail_has_the_shape_of_the_picture(connect, source, tmp_path):
    ffmpeg("-i", source, "-frames:v", 2, "-vf", "setsar=2", "-c:v", "ffv1", tmp_path / "wide.mkv")
    film = copied(tmp_path / "wide.mkv", tmp_path / "out")
    assert thumbnail(connect(tmp_path / "out"), film).shape == (36, 96, 3)


def test_the_picture_area_is_marked_unless_it_is_the_whole_frame(connect, source, tmp_path):
    for name, area, places in (("part", [12, 9, 24, 18], [[0.25, 0.25, 0.5, 0.5]]), ("whole", "whole", [])):
        film = copied(source, tmp_path / name, **{"scan.picture_area": area})
        marks = connect(tmp_path / name).get("/marks", params={"film": film, "frame": 3}).json()
        assert [mark["place"] for mark in marks if mark["kind"] == "area"] == places


def test_a_negative_is_shown_as_a_positive_on_both_sides_and_in_its_thumbnail(connect, tmp_path):
    thin_at_the_left = np.broadcast_to(np.linspace(220, 40, 48).astype(np.uint8), (3, 36, 48))
    film = copied(write_video(tmp_path / "a.mkv", thin_at_the_left), tmp_path / "out", **{"scan.negative": True})
    client = connect(tmp_path / "out")
    (before, after, _), _ = still(client, {"film": film, "shot": 0, "frame": 0})
    assert np.array_equal(before, after)
    assert after[:, :8].mean() + 60 < after[:, -8:].mean()
    assert np.abs(thumbnail(client, film).astype(int) - after).mean() < 4


def test_a_clip_is_made_in_parts_on_demand_and_kept(connect, tmp_path, monkeypatch):
    monkeypatch.setattr(previews, "CLIP_FRAMES", 4)
    film = copied(write_video(tmp_path / "fade.mkv", RAMP[:6]), tmp_path / "out")
    client, kept = connect(tmp_path / "out"), tmp_path / "out" / Layout(film).previews
    assert not kept.exists()
    clip = client.get("/clip", params={"film": film, "shot": 0, "part": 1}).content
    with av.open(io.BytesIO(clip)) as container:
        stacked = np.array([frame.to_ndarray(format="rgb24") for frame in container.decode(video=0)])
    assert stacked.reshape(2, 4, -1).mean(2) == pytest.approx(np.outer(LEVELS[4:6], [1, 1, 0, 0]), abs=2.5)
    assert [path.read_bytes() for path in kept.iterdir()] == [clip]
    assert client.get("/clip", params={"film": film, "shot": 0, "part": 2}).status_code == 404


@pytest.mark.parametrize(("replacement", "words"), [(None, "not+there"), (255 - RAMP[:9], "has+changed")])
def test_without_its_source_only_the_master_is_shown(connect, source, tmp_path, replacement, words):
    film = copied(source, tmp_path / "out")
    source.unlink()
    if replacement is not None:
        write_video(source, replacement)
    (before, after, _), response = still(connect(tmp_path / "out"), {"film": film, "shot": 0, "frame": 0})
    assert before.mean() == after.mean() == LEVELS[0]
    assert words in response.headers["Reelwright-Picture"]


def test_a_master_that_is_cut_short_is_named(connect, source, tmp_path):
    master = tmp_path / "out" / copied(source, tmp_path / "out")
    with av.open(master) as container:
        tenth = [packet.pos for packet in container.demux(video=0)][10]
    master.write_bytes(master.read_bytes()[:tenth])
    client = connect(tmp_path / "out")
    response = client.get("/still", params=frames_shown(client, master.name)[19])
    assert response.status_code == 503
    assert "ramp.mkv: frame 19 cannot be read" in response.text


def test_a_bucket_is_reviewed_like_a_folder(connect, source, s3_server, bucket):
    s3_server.client.upload_file(str(source), bucket.removeprefix("s3://"), "in/é #1.mkv")
    film = copied(f"{bucket}/in", f"{bucket}/out")
    client = connect(f"{bucket}/out")
    query = frames_shown(client, film)[7]
    (before, after, _), _ = still(client, query)
    assert before.mean() == after.mean() == LEVELS[7]
    for path in ("/", "/film", "/shot", "/clip", "/thumbnail"):
        assert client.get(path, params=query).status_code == 200
    [shot] = client.app.state.index.rows("SELECT film, shot, fingerprint FROM shots WHERE shot = 0")
    for verdict in ("accepted", "rejected"):
        assert client.post("/verdict", json=shot | {"verdict": verdict}).json()["standing"] == verdict
