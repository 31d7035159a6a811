"""A small DEST of generated logs, without masters."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pyarrow as pa

from reelwright.job.records.state import FilmState
from reelwright.quality import schemas
from reelwright.quality.logs import FilmRecord, films_table, frames_table, measures_table, shots_table
from reelwright.review.verdicts import record_verdict
from reelwright.store import open_store
from reelwright.store.layout import Layout

AWKWARD = "=1+1 <img src=x onerror=alert(1)> 100% \"é\" #2 'a'&b.mkv"
EVENING = datetime(2026, 1, 1, 20, tzinfo=UTC)
FRAMES_PER_SHOT = 24
# The flicker left in each shot. From 0.01 on it needs review.
FILMS = {"news/Été.mkv": [0.001, 0.05, 0.02], "calm.mkv": [0.002], AWKWARD: [0.03, 0.003]}


def write_logs(dest, frames, shots, finished_at):
    """The logs of one film, restored at 24 frames per second."""
    film, seconds = shots["film"][0].as_py(), sum(shots["frame_count"].to_numpy()) / 24
    record = FilmRecord(
        film, "run", "done", f"/scans/{film}", finished_at, None, "archive", seconds, 720, 576, 24, seconds
    )
    tables = {"frames": frames, "shots": shots, "films": films_table(record, shots)}
    store = open_store(dest)
    store.write(film, b"")  # the dashboard only asks whether the master is there
    for log, table in tables.items():
        if table is not None:
            store.write(Layout(film).metrics(log), schemas.encode(table))


def generated_repairs(film, count, shots, frames_per_shot, seed):
    random = np.random.default_rng(seed)
    frames = random.integers(0, shots * frames_per_shot, count)
    columns = {name: random.integers(1, 60, count) for name in ("left", "top", "width", "height")}
    columns |= {
        "film": [film] * count,
        "repair": [f"{frame}-{number}" for number, frame in enumerate(frames)],
        "shot": frames // frames_per_shot,
        "frame": frames,
        "risk": random.beta(1, 20, count).round(2),
        "format_version": np.full(count, schemas.FORMAT_VERSION),
    }
    return pa.table({name: columns.get(name, pa.nulls(count)) for name in schemas.REPAIRS.names}, schemas.REPAIRS)


def write_repairs(dest, film, repairs):
    open_store(dest).write(Layout(film).metrics("repairs"), schemas.encode(repairs))


def add_film(dest, film, flicker_left, finished_at=EVENING):
    notes = [
        {"flicker_before": 0.08, "flicker_after": left, "brightness_after": left, "repaired_fraction": 0.002}
        for left in flicker_left
        for _ in range(FRAMES_PER_SHOT)
    ]
    rows = [(frame // FRAMES_PER_SHOT, frame, each) for frame, each in enumerate(notes)]
    frames = frames_table(film, "run", [measures_table(rows)])
    write_logs(dest, frames, shots_table(frames), finished_at)


def judge(index, shot, verdict):
    record_verdict(index.store, shot, verdict)
    index.refresh()


def add_state(dest, film, status, silent_s=0, folder="/private/scans", **fields):
    when = datetime.now(UTC) - timedelta(seconds=silent_s)
    source = f"{folder}/{film}"
    state = FilmState(
        film=film, source=source, recipe="", run_id="run", status=status, started=when, updated=when, **fields
    )
    open_store(dest).write(Layout(film).state, state.to_bytes())


def fill(dest):
    for film, flicker_left in FILMS.items():
        add_film(dest, film, flicker_left)
    add_state(dest, "torn.mkv", "failed", reason="/private/scans/torn.mkv: frame 12 cannot be decoded")
    add_state(dest, "long.mkv", "running", frames=1000, frames_done=250, step="chunks")
