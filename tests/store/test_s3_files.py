"""Ranged reads and uploads in parts, without a server."""

import io
import random
import threading
import time
import tracemalloc

import pytest

from reelwright.errors import StoreError
from reelwright.store import s3_files
from reelwright.store.base import expect_header
from reelwright.store.s3_files import MIB, PartWriter, RangedReader, part_bytes

CONTENT = random.Random(1).randbytes(100_000)


@pytest.fixture(autouse=True)
def small_ranges(monkeypatch):
    monkeypatch.setattr(s3_files, "FIRST_RANGE_BYTES", 100)
    monkeypatch.setattr(s3_files, "LARGEST_RANGE_BYTES", 1000)


class Parts(dict):
    def __call__(self, number, file):
        file.seek(0)
        self[number] = file.read()

    def joined(self):
        return b"".join(self[number] for number in range(1, len(self) + 1))


@pytest.mark.parametrize("seed", range(10))
def test_any_seeks_and_reads_give_the_files_bytes(seed):
    chance = random.Random(seed)
    with io.BufferedReader(RangedReader(len(CONTENT), lambda start, stop: CONTENT[start:stop], 4), 16) as file:
        for _ in range(200):
            hop = chance.choice([0, 0, 0, chance.randint(-300, 3000), chance.randint(-50_000, 50_000)])
            start, count = file.seek(max(file.tell() + hop, 0) % 101_000), chance.randint(0, 2000)
            assert file.read(count) == CONTENT[start : start + count]


def test_a_straight_read_uses_every_connection_and_fetches_each_byte_once_and_not_far_ahead():
    asked, open_now, peaks = [], set(), []

    def fetch(start, stop):
        asked.append(stop - start)
        open_now.add(start)
        time.sleep(0.02)
        peaks.append(len(open_now))
        open_now.remove(start)
        return CONTENT[start:stop]

    with RangedReader(len(CONTENT), fetch, 8) as file:
        while file.read(50):
            assert sum(asked) - file.tell() <= 8 * s3_files.LARGEST_RANGE_BYTES
    assert (sum(asked), max(peaks)) == (len(CONTENT), 8)


@pytest.mark.parametrize("smallest", [5, 16, 1024])
def test_the_largest_object_that_s3_takes_fits_in_its_parts(smallest):
    size = 0
    for _ in range(10_000):
        size += part_bytes(size, smallest * MIB)
    assert size >= 5 * 2**40
    assert part_bytes(size, smallest * MIB) == 1024 * MIB


def test_parts_go_up_side_by_side_and_large_ones_wait_on_disk(monkeypatch):
    monkeypatch.setattr(s3_files, "LARGEST_PART_IN_MEMORY", 10_000)
    together = threading.Barrier(4, timeout=60)
    tracemalloc.start()
    try:
        with PartWriter(MIB, lambda number, file: together.wait(), 4) as writer:
            for _ in range(8 * MIB // len(CONTENT)):
                writer.write(CONTENT)
            writer.finish()
        assert tracemalloc.get_traced_memory()[1] < MIB
    finally:
        tracemalloc.stop()


def test_a_header_of_many_parts_can_be_mended_if_it_was_expected():
    with PartWriter(1000, parts := Parts(), 4) as writer:
        expect_header(writer, 20_000)
        writer.write(CONTENT)
        writer.seek(20_500)
        writer.write(b"mended")
        writer.seek(30_000)
        with pytest.raises(io.UnsupportedOperation):
            writer.write(b"too late")
        writer.seek(103_000)
        writer.write(b"end")
        writer.finish()
    assert parts.joined() == CONTENT[:20_500] + b"mended" + CONTENT[20_506:] + bytes(3000) + b"end"


def test_a_part_that_fails_fails_the_file():
    def send(number, file):
        if number == 7:
            raise StoreError("refused")

    with pytest.raises(StoreError, match="refused"), PartWriter(1000, send, 4) as writer:
        writer.write(CONTENT)
        writer.finish()
