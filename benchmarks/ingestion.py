"""A pass over an archive that is finished, and the orchestration of many short films."""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import reelwright
from benchmarks.grainy_film import write_film
from benchmarks.process_tree import measure
from reelwright.store import open_store
from reelwright.store.layout import Layout
from tests.s3_server import S3Server

FINISHED, SHORT_FILMS = 2500, 200


def fill_with_finished_films(bucket, clip):
    """One film is restored, and every object of it is then copied under the other names."""
    store, first = open_store(bucket), "reel-first"
    store.write(f"in/{first}/film.mkv", clip.read_bytes())
    reelwright.restore(f"{bucket}/in", f"{bucket}/out")
    objects = {entry.key: store.read(entry.key)[0] for entry in store.list()}

    def copy(number):
        name = f"reel-{number}"
        for key, data in objects.items():
            own = key.replace(Layout(f"{first}/film.mkv").slug, Layout(f"{name}/film.mkv").slug).replace(first, name)
            store.write(own, data.replace(first.encode(), name.encode()) if key.endswith(".json") else data)

    with ThreadPoolExecutor(4) as threads:
        list(threads.map(copy, range(1, FINISHED)))


def passes(scratch, clip):
    (scratch / "s3").mkdir()
    with S3Server(scratch / "s3") as server, mock.patch.dict(os.environ, server.environment):
        fill_with_finished_films(bucket := server.new_bucket(), clip)
        for name in ("every manifest read", "catalogue cached"):
            done = measure(scratch, "watch", f"{bucket}/in", "-o", f"{bucket}/out", "--once")
            assert [film["status"] for film in done.films] == ["skipped"] * FINISHED
            yield f"pass over {FINISHED:,} finished films on S3, {name}", done.seconds, done.cpu_seconds


def orchestration(scratch, clip):
    """With every stage off and films of a few tiny frames, nearly all the time is overhead. Start-up is included."""
    (scratch / "short").mkdir()
    for number in range(SHORT_FILMS):
        shutil.copy(clip, scratch / "short" / f"{number}.mkv")
    for engine in ("inline", "ray"):
        done = measure(
            scratch, "restore", scratch / "short", "-o", scratch / engine, "--preset=copy", "--engine", engine
        )
        yield f"each of {SHORT_FILMS} short films, {engine}", done.seconds / SHORT_FILMS, done.cpu_seconds / SHORT_FILMS


def run(options) -> None:
    clip = write_film(options.scratch / "clip.mkv", 6, 64, 64)
    print("| what | seconds | processor seconds, less the S3 server's |\n| --- | --- | --- |")
    for part in (orchestration, passes):
        for name, seconds, cpu_seconds in part(options.scratch, clip):
            print(f"| {name} | {seconds:.2f} | {cpu_seconds:.2f} |", flush=True)
