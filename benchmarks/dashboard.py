"""How quickly the dashboard answers over the logs of a large archive."""

import statistics
import time
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import httpx
import numpy as np
import pyarrow as pa

from reelwright.quality import schemas
from reelwright.quality.logs import frames_table, shots_table
from tests.dashboard.archive import generated_repairs, write_logs, write_repairs
from tests.dashboard.browsing import serving

FILMS = 5_000
SHOTS_PER_FILM = 200
FRAMES_PER_SHOT = 144
REPAIRS_PER_FILM = 1_000
REPEATS = 7


def generated_frames(film: str, shots: int, frames_per_shot: int, seed: int) -> pa.Table:
    """A frames log in which about one shot in ten is doubtful."""
    random = np.random.default_rng(seed)
    count = shots * frames_per_shot

    def by_shot(median: float, spread: float) -> np.ndarray:
        return np.repeat(random.lognormal(np.log(median), spread, shots), frames_per_shot)

    level, flicker = by_shot(0.4, 0.25), random.normal(0, 1, count) * by_shot(0.02, 0.5)
    left = flicker * by_shot(0.12, 0.6)
    profile = np.repeat(random.uniform(0.7, 1.3, (shots, schemas.SLICE_ROWS)), frames_per_shot, 0)
    columns: dict[str, Any] = {name: by_shot(1e-3, 0.5) for name in schemas.FRAME_MEASURES} | {
        "shot": np.arange(count) // frames_per_shot,
        "frame": np.arange(count),
        "repaired_fraction": by_shot(1e-3, 1) * random.exponential(1, count),
        "risky_fraction": by_shot(3e-5, 1.2),
        "unfollowed_fraction": by_shot(0.08, 0.8).clip(0, 1),
        "scratch_fraction": np.zeros(count),
        "format_version": np.full(count, schemas.FORMAT_VERSION),
    }
    for side, error in (("before", flicker), ("after", left)):
        slices = ((level + error)[:, None] * profile * 255).clip(0, 255).astype(np.uint8)
        columns |= {
            f"brightness_{side}": level + error,
            f"flicker_{side}": np.abs(error),
            f"slice_{side}": list(map(bytes, slices)),
        }
    return frames_table(
        film, "run", [pa.table({name: columns[name] for name in schemas.MEASURES.names}, schemas.MEASURES)]
    )


def _write_archive(dest: Path) -> str:
    """Every film has the first one's shots with other figures. Only the first, whose page is opened, has frames."""
    names = [f"collection {number % 40}/reel {number}.mkv" for number in range(FILMS)]
    frames = generated_frames(names[0], SHOTS_PER_FILM, FRAMES_PER_SHOT, seed=0)
    model, random, began = shots_table(frames), np.random.default_rng(0), datetime.now(UTC) - timedelta(days=90)
    floats = [field.name for field in schemas.SHOTS if field.type == pa.float32()]
    for number, name in enumerate(names):
        jitter = random.uniform(1, 1.5, (len(floats), SHOTS_PER_FILM))
        changed = {column: model[column].to_numpy() * by for column, by in zip(floats, jitter, strict=True)}
        changed |= {"film": [name] * SHOTS_PER_FILM, "fingerprint": random.integers(0, 2**48, SHOTS_PER_FILM)}
        shots = pa.table({column: changed.get(column, model[column]) for column in model.column_names}, schemas.SHOTS)
        write_logs(dest, None if number else frames, shots, began + timedelta(minutes=20 * number))
        write_repairs(dest, name, generated_repairs(name, REPAIRS_PER_FILM, SHOTS_PER_FILM, FRAMES_PER_SHOT, number))
    return names[0]


def _seconds(action: Callable[[], httpx.Response]) -> float:
    started = time.perf_counter()
    action().raise_for_status()
    return time.perf_counter() - started


def _time_pages(client: httpx.Client, film: str) -> None:
    pages: dict[str, tuple[str, dict[str, Any]]] = {
        "Archive": ("/", {}),
        "Archive, searched and sorted": ("/", {"search": "collection 1", "order": "flicker"}),
        "Review queue": ("/queue", {}),
        "Review queue, page 500": ("/queue", {"page": 500}),
        "Shots not flagged": ("/queue", {"standing": "passed"}),
        f"Film of {SHOTS_PER_FILM * FRAMES_PER_SHOT:,} frames": ("/film", {"film": film}),
        "Shot, within the queue": ("/shot", {"film": film, "shot": 7, "standing": "waiting"}),
        f"Sheet of {FILMS * REPAIRS_PER_FILM:,} repairs": ("/repairs", {}),
        "Sheet of one film": ("/repairs", {"film": film}),
        "Sheet of one shot": ("/repairs", {"film": film, "shot": 7}),
    }
    for name, (path, query) in pages.items():
        times = [_seconds(lambda: client.get(path, params=query)) for _ in range(REPEATS)]  # noqa: B023
        print(f"| {name} | {statistics.median(times):.2f} | {max(times):.2f} |")
    print(f"| CSV of every shot | {_seconds(lambda: client.get('/shots.csv')):.1f} | |")


def run(options: Any) -> None:
    dest = options.scratch / "archive"
    film = _write_archive(dest)
    print(f"| {FILMS:,} films, {FILMS * SHOTS_PER_FILM:,} shots | median s | slowest s |\n| --- | --- | --- |")
    for start in ("First start", "Later start"):
        started = time.perf_counter()
        with (
            serving(dest, XDG_CACHE_HOME=str(options.scratch / "cache")) as (address, server),
            httpx.Client(base_url=address, timeout=600, trust_env=False) as client,
        ):
            while not client.get("/health").json()["ready"]:
                time.sleep(0.2)
            print(f"| {start}, until the logs are read | {time.perf_counter() - started:.1f} | |")
            if start == "Later start":
                _time_pages(client, film)
                print(f"\nThe server holds {server.memory_info().rss / 2**20:,.0f} MiB.")
