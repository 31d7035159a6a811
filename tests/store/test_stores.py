"""One set of rules for folders and buckets."""

import pickle
import random
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest

from reelwright.errors import StoreError, UsageError
from reelwright.store import ABSENT, ConflictError, MissingError, StorageSettings, Store, open_store

MIB = 2**20


@pytest.fixture(params=["folder", "s3"])
def store(request, tmp_path):
    root = tmp_path if request.param == "folder" else request.getfixturevalue("bucket")
    return open_store(f"{root}/a root/", StorageSettings(part_mib=5))


def keys(store, prefix=""):
    return sorted(entry.key for entry in store.list(prefix))


def test_awkward_names_are_written_listed_read_and_deleted(store):
    names = sorted(["a b/Été 100%.MOV", "a b/#1 'x' \"y\"+z?.mkv", "a bc/%41&<.txt"])
    versions = {name: store.write(name, name.encode()) for name in names}
    copy = pickle.loads(pickle.dumps(store))
    assert {entry.key: entry.version for entry in copy.list()} == versions
    assert keys(store, "a b") == keys(store, "a b/") == names[:2]
    assert [store.read(name) for name in names] == [(name.encode(), versions[name]) for name in names]
    store.delete([*names, "never there"])
    assert keys(store) == []


@pytest.mark.parametrize("size", [1, 11 * MIB])
@pytest.mark.parametrize("links", [True, False])
def test_a_copy_replaces_its_target_and_outlives_its_source(store, monkeypatch, size, links):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr("reelwright.store.s3.COPY_PART_BYTES", 5 * MIB)
    if not links:
        monkeypatch.setattr("os.link", refuse)
    store.write("work/a", content := random.Random(1).randbytes(size))
    store.write("film/1.dpx", b"old")
    for _ in range(2):
        store.copy("work/a", "film/1.dpx")
    store.delete(["work/a"])
    with pytest.raises(MissingError, match="work/a"):
        store.copy("work/a", "film/1.dpx")
    assert store.read("film/1.dpx")[0] == content
    assert (keys(store), store.discard_unfinished("")) == (["film/1.dpx"], 0)


def test_children_are_one_level_of_a_folder(store):
    for name in ("a/b.wav", "a/c/1.dpx", "a/c/d/2.dpx", "ab/e", "top"):
        store.write(name, b"1")
    for children in (store.children, partial(Store.children, store)):
        found = {folder: children(folder) for folder in ("", "a", "a/", "top", "absent")}
        named = {folder: ([entry.key for entry in files], folders) for folder, (files, folders) in found.items()}
        assert named.pop("") == (["top"], ["a", "ab"])
        assert named.pop("a") == named.pop("a/") == (["a/b.wav"], ["a/c"])
        assert list(named.values()) == [([], [])] * 2


def test_a_missing_key_and_a_folder_are_not_files(store):
    store.write("folder/file", b"x")
    assert store.stat("absent") is None
    assert store.stat("folder") is None
    assert store.stat("") is None
    for reach in (store.read, store.open):
        with pytest.raises(MissingError, match="absent"):
            reach("absent")


def test_a_store_opened_on_a_file_has_it_as_the_empty_key(store):
    store.write("film.mkv", b"12345")
    assert open_store(store.locate("film.mkv")).stat("").size == 5


def test_a_conditional_write_needs_the_current_version(store):
    first = store.write("key", b"1", ABSENT)
    second = store.write("key", b"2", first)
    for key, stale in (("key", ABSENT), ("key", first), ("other", first)):
        with pytest.raises(ConflictError):
            store.write(key, b"3", stale)
    assert store.read("key") == (b"2", second)


def test_racing_conditional_writes_lose_no_update(store):
    store.write("count", b"0")

    def add_one(writer):
        while True:
            data, version = store.read("count")
            try:
                return store.write("count", b"%d %d" % (int(data.split()[0]) + 1, writer), version)
            except ConflictError:
                continue

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(add_one, range(20)))
    assert store.read("count")[0].split()[0] == b"20"


@pytest.mark.parametrize("size", [0, 100, 5 * MIB, 22 * MIB + 3])
def test_a_large_file_can_be_mended_at_both_ends_and_read_by_range(store, size):
    content = bytearray(random.Random(size).randbytes(size))
    with store.create("big") as file:
        file.write(content)
        for position in (size - 50, 10) if size else ():
            file.seek(position)
            file.write(b"mended")
            content[position : position + 6] = b"mended"
        assert keys(store) == []
    with store.open("big", store.stat("big").version) as file:
        assert file.read() == content
        file.seek(size // 2)
        assert file.read(MIB) == content[size // 2 :][:MIB]
        assert file.seek(0, 2) == size


def test_a_failed_writer_leaves_the_old_file_and_no_parts(store):
    store.write("big", b"old")
    with pytest.raises(ZeroDivisionError), store.create("big") as file:
        file.write(bytes(21 * MIB))
        raise ZeroDivisionError
    assert store.read("big")[0] == b"old"
    assert store.discard_unfinished("") == 0


def test_what_a_killed_writer_left_is_discarded_by_key_and_age(store):
    writers = [store.create(key) for key in ("a/film", "a/film2", "b/film")]
    for writer in writers:
        writer.__enter__().write(bytes(21 * MIB))
    assert store.discard_unfinished("", older_than_s=3600) == 0
    assert [store.discard_unfinished(key) for key in ("a/film", "b", "", "")] == [1, 1, 1, 0]
    for writer in writers:
        with pytest.raises(StoreError):
            writer.__exit__(None, None, None)
    assert keys(store) == []


def test_a_source_that_changes_under_its_reader_is_noticed(store):
    version = store.write("film", bytes(MIB))
    with store.open("film", version) as file:
        file.read(10)
        if path := store.local_path("film"):
            path.write_bytes(b"x" * (MIB + 1))
        else:
            store.write("film", b"x" * (MIB + 1))
        with pytest.raises(ConflictError, match="film changed"):
            file.read()
    with pytest.raises(ConflictError):
        store.open("film", version)


@pytest.mark.parametrize("url", ["", "s3://", "s3://key:hunter2@bucket/x", "https://127.0.0.1/x?signature=hunter2"])
def test_a_wrong_address_is_refused_without_repeating_its_secrets(url):
    with pytest.raises(UsageError) as refusal:
        open_store(url)
    assert "hunter2" not in str(refusal.value)
