"""From the words of `reelwright deliver` to results: choose the masters, and give their tasks to threads or to Ray."""

import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, cast, get_args

from reelwright.errors import ReelwrightError, UsageError
from reelwright.job.process.cores import usable_cores
from reelwright.job.runner import Stopped, Task, Worker
from reelwright.review.delivery.bag import payload_of
from reelwright.review.delivery.film import Delivered, Run, deliver_film
from reelwright.review.delivery.receipts import Format
from reelwright.review.films import find_master, nothing_published, published_films
from reelwright.store import Store, open_store
from reelwright.store.layout import Layout
from reelwright.store.manifest import read_manifest

# Each has a thread here, and its pieces in DIR until it is joined.
FILMS_AT_ONCE = 8


@dataclass(frozen=True)
class Placement:
    engine: str = "auto"
    ray_address: str | None = None
    workers: int | None = None


def deliver_films(
    dest_url: str, words: Sequence[str], target_url: str, asked: Sequence[str], bag: bool, placement: Placement
) -> Iterator[Delivered]:
    """In `--format dpx edl` the second format arrives among the `words` that name films."""
    dest, target = open_store(dest_url), open_store(target_url)
    if placement.ray_address and placement.engine == "inline":
        raise UsageError("--ray-address cannot go with --engine inline. Leave one of them out.")
    if f"{target.url}/".startswith(f"{dest.url}/reelwright/") or target.url == dest.url:
        raise UsageError(f"{target.url} is where the masters and their records lie. Choose another -o.")
    dest.check()
    further = [word for word in words if word in get_args(Format) and not dest.stat(Layout(word).manifest)]
    formats = [_format(name) for word in (*asked, *further) for name in word.split(",")]
    named = [find_master(dest, word).first_master for word in words if word not in further]
    if not (films := list(dict.fromkeys(named)) or published_films(dest)):
        raise nothing_published(dest)
    target.check()

    def one(film: str) -> Delivered | None:
        try:
            master = read_manifest(dest, film)
        except ReelwrightError as error:
            return Delivered(film, fault=str(error))
        if master and master.kind == "master" and not master.home:
            return deliver_film(dest, master, shelf, formats, run)
        return None

    with payload_of(target, bag) as shelf, ThreadPoolExecutor(FILMS_AT_ONCE) as drivers:
        on_ray = placement.engine == "ray" or placement.ray_address
        with _cluster(placement, dest, films[0], shelf.store) if on_ray else _threads(placement.workers) as run:
            yield from filter(None, drivers.map(one, films))


def _format(name: str) -> Format:
    if (format := name.strip().lower()) not in get_args(Format):
        raise UsageError(f"--format {name}: the formats are {', '.join(get_args(Format))}.")
    return cast(Format, format)


@contextmanager
def _cluster(placement: Placement, dest: Store, film: str, target: Store) -> Iterator[Run]:
    from reelwright.settings import load_settings
    from reelwright_flows.cluster.pools import cpu_workers

    reads = [(dest, Layout(film).manifest)]
    with cpu_workers(placement.ray_address, placement.workers, load_settings().cluster, target, reads) as pool:
        yield pool.run


@contextmanager
def _threads(workers: int | None) -> Iterator[Run]:
    over = threading.Event()

    def stop_if_over(frames: int) -> None:
        if over.is_set():
            raise Stopped

    def call(task: Task[Any]) -> Any:
        stop_if_over(0)
        return task(Worker(on_frames=stop_if_over))

    def run(tasks: Sequence[Task[Any]]) -> list[Any]:
        futures = [pool.submit(call, task) for task in tasks]
        try:
            return [future.result() for future in futures]
        finally:
            wait([future for future in futures if not future.cancel()])  # none may write once its film has failed

    with ThreadPoolExecutor(workers or usable_cores()) as pool:
        try:
            yield run
        finally:
            over.set()
