import shutil
from pathlib import Path
from xml.etree import ElementTree

import bagit
import cv2
import numpy as np
import pytest

import reelwright
from reelwright.media import open_film, read_video, write_video
from reelwright.quality import schemas
from reelwright.review.decisions import add_box
from reelwright.review.delivery import film as film_module
from reelwright.review.undo import apply_decisions
from reelwright.review.verdicts import record_verdict
from reelwright.store import open_store
from reelwright.store.layout import Layout
from reelwright_flows.cli import main
from tests.dashboard.test_previews import ffmpeg

FRAMES, BLOTCHED = 10, 4
PREMIS = {"": "http://www.loc.gov/premis/v3"}


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    """A film with sound, timecode, flicker, one blotch and two shots."""
    folder = tmp_path_factory.mktemp("deliver")
    scene = cv2.GaussianBlur(np.random.default_rng(0).normal(size=(72, 96)), (0, 0), 3)
    reel = (0.45 + 0.08 * scene / scene.std()) * np.resize([1.05, 0.95], (FRAMES, 1, 1))
    reel += np.random.default_rng(1).normal(0, 0.01, reel.shape)
    cv2.circle(reel[BLOTCHED], (20, 34), 4, 0.05, -1)
    picture = write_video(folder / "picture.mkv", reel)
    sound = ("-f", "lavfi", "-i", "sine=r=48000:d=0.4", "-c:a", "pcm_s16le")
    ffmpeg("-i", picture, *sound, "-c:v", "copy", "-metadata", "timecode=10:00:00:00", folder / "b.mkv")
    (folder / "b.toml").write_text("cuts = ['10:00:00:08']")
    [result] = reelwright.restore(folder / "b.mkv", folder / "dest", workers=1)
    assert result.done, result.reason
    return folder


@pytest.fixture
def dest(template, tmp_path, monkeypatch):
    monkeypatch.setattr(film_module, "RANGE_FRAMES", 4)
    return shutil.copytree(template / "dest", tmp_path / "dest")


@pytest.fixture
def deliver(dest, tmp_path, capsys):
    def deliver(*words, dest=dest, to=tmp_path / "out"):
        with pytest.raises(SystemExit) as ended:
            main(["deliver", str(dest), "-o", str(to), *words])
        return ended.value.code, capsys.readouterr().err

    return deliver


def masks(folder):
    return np.array([cv2.imread(str(path), cv2.IMREAD_UNCHANGED) for path in sorted(folder.iterdir())])


def test_every_format_has_the_masters_pictures_timecode_and_sound(deliver, dest, tmp_path):
    pictures = {"b.mov": 4, "b-prores-4444.mov": 4, "b.mp4": 30, "b": 0, "b-tiff": 0}
    status, said = deliver("--format", "prores-422-hq", "prores-4444", "h264", "--format", "dpx,tiff,exr,masks,edl")
    assert status == 0, said
    out, master = tmp_path / "out", read_video(dest / "b.mkv").astype(int)
    for name, tolerance in pictures.items():
        frames, info = read_video(out / name), open_film(out / name)[1]
        grey = (frames[..., 1] if frames.ndim == 4 else frames) * (255 / info.format.peak)
        assert np.abs(grey - master).max() <= tolerance, name
        assert info.timecode == (None if name == "b-tiff" else "10:00:00:00"), name
    assert np.allclose(read_video(out / "b-exr") * 255, master, atol=0.01)
    colour = open_film(out / "b.mov")[1].video.colour
    assert (colour.matrix, colour.primaries, colour.transfer, colour.range) == (1, 1, 1, 1)
    assert (out / "b/b.wav").stat().st_size > 38_400
    assert np.array_equal(masks(out / "b.masks"), read_video(dest / Layout("b.mkv").mask))
    assert "10:00:00:08 10:00:00:10 10:00:00:08 10:00:00:10" in (out / "b.edl").read_text()
    assert not (out / "reelwright/work").exists()


def test_a_decision_holds_a_delivery_back_until_it_is_applied_and_is_then_in_it(deliver, dest, template, tmp_path):
    store, out, formats = open_store(dest), tmp_path / "out", ("--format", "dpx", "masks", "premis", "--bag")
    assert deliver(*formats)[0] == 0
    assert "up to date: b, b.masks" in deliver(*formats)[1]
    assert masks(out / "data/b.masks")[BLOTCHED, 34, 20]

    shots = schemas.read_table(store.read(Layout("b.mkv").metrics("shots"))[0]).to_pylist()
    record_verdict(store, shots[0], "rejected")
    status, said = deliver(*formats)
    assert (status, "--rejected` first" in said) == (1, True)
    apply_decisions(store, "b.mkv", [0])
    assert deliver(*formats)[0] == 0
    assert np.array_equal(read_video(out / "data/b")[:8], read_video(template / "b.mkv")[:8])
    assert not masks(out / "data/b.masks")[:8].any()
    bagit.Bag(str(out)).validate()

    add_box(store, "b.mkv", "protected", range(8, 10), 0, 0, 9, 9)
    assert deliver(*formats)[0] == 1


def test_premis_links_source_master_and_delivery_and_names_no_folder(deliver, dest, tmp_path):
    store = open_store(dest)
    shots = schemas.read_table(store.read(Layout("b.mkv").metrics("shots"))[0]).to_pylist()
    record_verdict(store, shots[1], "accepted")
    assert deliver("b", "--format", "premis", "edl")[0] == 0
    text = (tmp_path / "out/b.premis.xml").read_text()
    root = ElementTree.fromstring(text)

    def values(name):
        return [element.text for element in root.iterfind(f".//{name}", PREMIS)]

    assert [child.tag.rpartition("}")[2] for child in root] == ["object"] * 3 + ["event"] * 4 + ["agent"]
    assert values("eventType") == ["message digest calculation", "creation", "appraisal", "migration"]
    assert {*values("linkingObjectIdentifierValue")} == {*values("objectIdentifierValue")}
    assert len({*values("eventIdentifierValue")}) == 4
    assert str(tmp_path.parent) not in text


def test_frames_keep_the_scans_names_although_the_scan_is_gone(deliver, tmp_path):
    (tmp_path / "scan").mkdir()
    for number in (86400, 86401):
        cv2.imwrite(str(tmp_path / f"scan/reel_{number:07}_log.tif"), np.full((16, 16), 100, np.uint8))
    reelwright.restore(tmp_path / "scan", tmp_path / "scanned", preset="copy", workers=1)
    shutil.rmtree(tmp_path / "scan")
    assert deliver("--format", "dpx", "masks", "edl", dest=tmp_path / "scanned")[0] == 0
    names = [path.name for path in sorted(tmp_path.glob("out/scan*/*"))]
    assert names == [f"reel_008640{frame}_log.{suffix}" for suffix in ("dpx", "png") for frame in (0, 1)]
    assert "01:00:00:00 01:00:00:02" in (tmp_path / "out/scan.edl").read_text()


def test_nothing_of_anothers_is_overwritten_or_bagged(deliver, dest, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "out/b.mov").write_text("the user's own")
    for words, to, status, cause in (
        (["prores-4444"], "out", 1, "b.mov is no delivery of this film"),
        (["edl", "--bag"], "out", 2, "b.mov would become part of the bag"),
        (["avi"], "out", 2, "the formats are prores-422-hq"),
        (["edl", "c.mkv"], "out", 2, "no published film c.mkv"),
        (["dpx"], "dest", 2, "where the masters"),
    ):
        ended, said = deliver("--format", *words, to=tmp_path / to)
        assert (ended, cause in said) == (status, True), said
    assert [(path.name, path.read_text()) for path in (tmp_path / "out").iterdir()] == [("b.mov", "the user's own")]


def test_a_master_of_the_first_release_is_delivered_and_a_changed_delivery_is_left_alone(deliver, tmp_path):
    old, frames = Path(__file__).parents[1] / "job/format_1", tmp_path / "out/reel"
    assert deliver("--format", "tiff", "masks", "edl", "premis", dest=old)[0] == 0
    (lost := min(frames.iterdir())).unlink()
    assert deliver("--format", "tiff", dest=old)[0] == 0
    lost.write_bytes(retouched := lost.read_bytes() + b"retouched")
    status, said = deliver("--format", "tiff", dest=old)
    assert (status, "has changed since it was delivered" in said, lost.read_bytes()) == (1, True, retouched)


def test_a_master_with_other_pixels_than_were_published_is_not_delivered(deliver, dest, tmp_path):
    write_video(dest / "b.mkv", 255 - read_video(dest / "b.mkv"))
    status, said = deliver("--format", "h264")
    assert (status, "frame 0 is not as it was published" in said) == (1, True)
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["reelwright"]


def test_a_bucket_is_delivered_from_and_to(deliver, dest, bucket):
    store = open_store(f"{bucket}/dest")
    for entry in open_store(dest).list():
        store.write(entry.key, (dest / entry.key).read_bytes())
    assert deliver("--format", "h264", "masks", dest=store.url, to=f"{bucket}/out")[0] == 0
    assert len(list(open_store(f"{bucket}/out").list())) == FRAMES + 2
    assert deliver("--format", "edl", "--bag", dest=store.url, to=f"{bucket}/bag")[0] == 2


@pytest.mark.soak
def test_ray_workers_deliver_the_same_bytes(deliver, tmp_path):
    for engine in ("inline", "ray"):
        status, said = deliver("--format", "h264", "masks", "--engine", engine, "--workers", "1", to=tmp_path / engine)
        assert status == 0, said
    assert (tmp_path / "ray/b.mp4").read_bytes() == (tmp_path / "inline/b.mp4").read_bytes()
