"""`format_1` is a DEST as the first release wrote it. It is never written again: every release must read it."""

import zipfile
from pathlib import Path

import pytest

from reelwright.job.records.bundle import read_bundle, write_bundle
from reelwright.job.records.decisions import read_decisions
from reelwright.job.records.ledger import read_ledger
from reelwright.quality import schemas
from reelwright.review.verify import Finding, verify
from reelwright.store import open_store
from reelwright.store.layout import Layout
from reelwright.store.manifest import NewerFormatError, read_manifest

DEST, LAYOUT = open_store(Path(__file__).with_name("format_1")), Layout("reel.mkv")


def test_a_master_of_format_1_still_verifies():
    assert list(verify(DEST)) == [Finding("reel.mkv", 5)]


def test_records_of_format_1_still_read():
    manifest = read_manifest(DEST, "reel.mkv")
    assert manifest.source.url == "s3://archive/reels/reel.mkv"
    assert [(shot.frames, shot.undone) for shot in manifest.shots] == [(range(3), False), (range(3, 5), True)]
    assert read_decisions(DEST, "reel.mkv", manifest.source.sha256).undone == (range(3, 5),)
    assert read_ledger(DEST, LAYOUT.ledger).shot_keys == [shot.key for shot in manifest.shots]


@pytest.mark.parametrize(
    ("table", "schema", "column", "values"),
    [
        ("films", schemas.FILMS, "frame_count", [5]),
        ("shots", schemas.SHOTS, "first_frame", [0, 3]),
        ("frames", schemas.FRAMES, "shot", [0, 0, 0, 1, 1]),
    ],
)
def test_logs_of_format_1_still_read(table, schema, column, values):
    assert schemas.decode(DEST.read(LAYOUT.metrics(table))[0], schema, table)[column].to_pylist() == values


def test_a_checkpoint_of_a_newer_format_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "new.zip", "w") as archive:
        archive.writestr("format_version", "2")
    with pytest.raises(NewerFormatError):
        read_bundle(open_store(tmp_path), "new.zip")


def test_no_flipped_byte_of_a_checkpoint_gives_other_content(tmp_path):
    store, parts = open_store(tmp_path), {"first": b"some numbers", "second": b"and some more"}
    write_bundle(store, "parts.zip", parts)
    whole = (tmp_path / "parts.zip").read_bytes()
    assert read_bundle(store, "parts.zip") == parts
    for position in range(len(whole)):
        (tmp_path / "parts.zip").write_bytes(whole[:position] + bytes([whole[position] ^ 1]) + whole[position + 1 :])
        assert read_bundle(store, "parts.zip") in (None, parts)
