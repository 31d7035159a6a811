import json
import os
import shutil

import pytest

from reelwright.errors import UsageError
from reelwright.job.discovery import catalogue
from reelwright.job.jobs import FilmJob
from reelwright.media import write_video
from reelwright.store.folder import FolderStore
from reelwright.store.layout import Layout
from tests.job.reels import files_in, find, manifest_of, reel_frames, run, run_all, write_scan


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(name)
    return folder


def names(found):
    return [each.film for each in found]


def test_masters_are_named_after_their_sources(tmp_path, dest):
    reels = touch(tmp_path / "reels", "a/b.mov", "a/b.mp4", "c/x1.dpx", "c/x2.dpx", "c/y1.dpx", "c/y2.dpx", "notes.txt")
    assert names(find(reels, dest)) == ["a/b.mkv", "a/b.mp4.mkv", "c.mkv", "c.y.mkv"]
    assert names(find(reels / "a/b.mp4", dest)) == ["b.mkv"]


def test_namesakes_from_several_folders_each_get_a_name(tmp_path, dest):
    touch(tmp_path, "1/b.mov", "2/b.mov", "3/b.mov")
    sources = [tmp_path / folder for folder in "1231"]
    assert names(find(sources, dest)) == ["b.mkv", "b.mov.mkv", "b.mov.2.mkv"]


def test_a_name_never_changes(reel, dest):
    run(reel, dest)
    write_video(reel.with_name("other.mkv"), reel_frames(seed=1)).rename(reel.with_suffix(".avi"))
    assert [(each.film, each.status) for each in run_all(reel.parent, dest)] == [
        ("reel.avi.mkv", "restored"),
        ("reel.mkv", "skipped"),
    ]
    shutil.rmtree(dest / "reelwright/films/reel.mkv")
    (dest / "reel.mkv").unlink()
    assert names(find(reel.with_suffix(".avi"), dest)) == ["reel.avi.mkv"]


def test_a_source_that_failed_leaves_its_name_to_its_mended_copy(reel, dest):
    (broken := reel.with_suffix(".mov")).write_bytes(b"")
    assert run(broken, dest).status == "failed"
    assert run(reel, dest).film == "reel.mkv"
    assert not (dest / "reelwright/work").exists()


def link_to_folder(reel):
    reel.parent.with_name("link").symlink_to(reel.parent)
    return reel, reel.parent.with_name("link")


def source_links_into_dest(reel):
    (farm := reel.parent.with_name("farm")).mkdir()
    (farm / "reel.mov").symlink_to(reel)
    return farm, reel.parent


def hard_link(reel):
    (other := reel.parent.with_name("other")).mkdir()
    os.link(reel, other / "reel.mkv")
    return reel, other


def nested_namesake(reel):
    touch(reel.parent, "reels/new.mov")
    return reel.parent, reel.parent.parent


@pytest.mark.parametrize(
    "arrange",
    [
        lambda reel: (reel, reel.parent),
        lambda reel: (reel.parent, reel.parent),
        lambda reel: (reel, reel),
        lambda reel: ([shutil.copy(reel, reel.parent.with_name("reel.mov")), reel], reel.parent),
        link_to_folder,
        source_links_into_dest,
        hard_link,
        nested_namesake,
    ],
)
def test_a_dest_that_would_overwrite_a_source_is_refused(reel, tmp_path, arrange):
    source, dest = arrange(reel)
    before = files_in(tmp_path)
    with pytest.raises(UsageError, match="DEST"):
        find(source, dest)
    assert files_in(tmp_path) == before


def test_a_master_may_lie_beside_a_source_of_another_suffix(reel):
    assert run(reel.rename(reel.with_suffix(".mov")), reel.parent).status == "restored"


@pytest.mark.parametrize("published", [False, True])
def test_a_file_that_we_did_not_make_is_never_overwritten(reel, dest, published):
    if published:
        run(reel, dest)
    touch(dest, "reel.mkv")
    for _ in range(2):
        result = run(reel, dest, settings={"flicker.strength": 0.5})
        assert result.status == "failed" and "move it away" in result.reason
    assert (dest / "reel.mkv").read_text() == "reel.mkv"


def test_a_dest_inside_the_source_is_not_ingested(reel):
    run(reel.parent, reel.parent / "out")
    (reel.parent / "shortcut").symlink_to(reel.parent / "out")
    assert run(reel.parent, reel.parent / "out").status == "skipped"


@pytest.mark.parametrize(("name", "words"), [("absent.mov", "no such file"), (".", "no video")])
def test_a_source_without_films_is_a_wrong_command(tmp_path, name, words):
    with pytest.raises(UsageError, match=words):
        find(touch(tmp_path / "reels", "notes.txt") / name, tmp_path / "out")


def test_a_name_that_is_not_text_fails_alone(reel, dest):
    shutil.copy(reel, os.fsdecode(os.fsencode(reel.parent) + b"/\xe9t\xe9.mov"))
    good, bad = run_all(reel.parent, dest)
    assert (good.status, bad.status) == ("restored", "failed") and b"rename it" in bad.reason.encode()


def test_finished_films_are_known_without_opening_a_source_or_a_manifest(reel, dest, monkeypatch):
    monkeypatch.setattr(catalogue, "LISTING_PAYS_FROM", 1)
    run(reel, dest)
    find(reel, dest)
    opened, read, open_file = [], FolderStore.read, FolderStore.open
    monkeypatch.setattr(FolderStore, "read", lambda self, key: opened.append(key) or read(self, key))
    monkeypatch.setattr(FolderStore, "open", lambda self, key, *rest: opened.append(key) or open_file(self, key, *rest))
    assert [(each.status, each.frames) for each in find(reel, dest)] == [("skipped", 24)]
    assert opened == ["reelwright/catalogue.json", "reel.mkv.toml"]


def test_the_cache_never_outweighs_a_manifest(reel, dest, monkeypatch):
    run(reel, dest)
    with monkeypatch.context() as patch:
        patch.setattr(catalogue, "LISTING_PAYS_FROM", 1)
        find(reel, dest)
    run(reel, dest, settings={"flicker.strength": 0.5})
    monkeypatch.setattr(catalogue, "LISTING_PAYS_FROM", 1)
    assert isinstance(find(reel, dest)[0], FilmJob)


@pytest.mark.parametrize("setting", [{"storage.lease_s": 5}, {"cluster.stall_s": 99}, {"output.access_crf": 30}])
def test_settings_that_change_no_pixel_of_a_master_leave_it_finished(reel, dest, setting):
    run(reel, dest)
    assert find(reel, dest, setting)[0].status == "skipped"


def test_a_sequence_that_is_still_arriving_waits(tmp_path, dest):
    scan = write_scan(tmp_path / "scan", reel_frames()[:3])
    assert find(scan, dest, settle_seconds=600)[0].status == "arriving"
    for path in scan.iterdir():
        os.utime(path, (1e9, 1e9))
    assert isinstance(find(scan, dest, settle_seconds=600)[0], FilmJob)


def test_a_newer_manifest_is_refused_and_left_as_it_is(reel, dest):
    run(reel, dest)
    path = dest / Layout("reel.mkv").manifest
    path.write_text(newer := json.dumps({"format_version": manifest_of(dest).format_version + 1}))
    assert "newer Reelwright" in run(reel, dest).reason
    assert path.read_text() == newer
