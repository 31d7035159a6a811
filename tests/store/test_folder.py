import errno
import os

import pytest

from reelwright.errors import StoreError
from reelwright.store import ABSENT, ConflictError, open_store


def test_links_are_followed_but_not_in_circles(tmp_path):
    store = open_store(tmp_path / "root")
    store.write("a/film", b"")
    open_store(tmp_path / "other disk").write("reel", b"")
    (tmp_path / "root/a/up").symlink_to("..")
    (tmp_path / "root/b").symlink_to("../other disk")
    (tmp_path / "root/broken").symlink_to("nowhere")
    assert sorted(entry.key for entry in store.list()) == ["a/film", "b/reel"]


@pytest.mark.parametrize("key", ["../beside", "a/../../beside", "/beside"])
def test_a_key_cannot_leave_the_root(tmp_path, key):
    with pytest.raises(StoreError, match="inside"):
        open_store(tmp_path / "root").local_path(key)


def test_the_longest_name_can_be_written_and_deleting_leaves_no_empty_folder(tmp_path):
    store, key = open_store(tmp_path), "a/b/" + "x" * 255
    store.write(key, b"1")
    store.delete([key])
    assert list(tmp_path.iterdir()) == []


def test_a_file_in_a_folders_place_is_explained(tmp_path):
    (tmp_path / "out").touch()
    with pytest.raises(StoreError, match="A file stands where a folder is needed"):
        open_store(tmp_path / "out").write("a/b", b"")


def test_conditional_writes_work_without_hard_links(tmp_path, monkeypatch):
    def refuse(*paths):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", refuse)
    store = open_store(tmp_path)
    store.write("a", b"1", ABSENT)
    with pytest.raises(ConflictError):
        store.write("a", b"2", ABSENT)
    assert store.read("a")[0] == b"1"
