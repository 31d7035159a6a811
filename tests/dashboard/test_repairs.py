"""The sheet's order over generated logs, and where rectangles lie in a turned picture."""

import numpy as np
import pytest

from reelwright.media import Video
from reelwright.media.orientation import matrix_of, upright
from reelwright.pixels import PixelFormat
from reelwright.quality import schemas
from reelwright.review.verdicts import mark_repairs
from reelwright_flows.dashboard import queries, repair_queries
from reelwright_flows.dashboard.log_files import RISKIEST
from reelwright_flows.dashboard.rectangles import Rectangle
from tests.dashboard.archive import AWKWARD, generated_repairs, write_repairs

FILMS = {"news/Été.mkv": 3 * RISKIEST, AWKWARD: RISKIEST, "calm.mkv": 0}


@pytest.fixture
def logged(dest):
    """Every repair, the riskiest first. Many have the same risk."""
    rows = []
    for seed, (film, count) in enumerate(FILMS.items()):
        table = generated_repairs(film, count, shots=2, frames_per_shot=24, seed=seed)
        write_repairs(dest, film, table)
        rows += table.to_pylist()
    return sorted(rows, key=lambda row: (-row["risk"], row["film"], row["repair"]))


def names(rows):
    return [(row["film"], row["repair"]) for row in rows]


def test_sheet_after_sheet_shows_every_repair_once_in_order_though_few_are_read_at_first(logged, connect, dest):
    index, shown = connect(dest).app.state.index, []
    assert index.rows("SELECT count(*) AS rows FROM repairs") == [{"rows": 2 * RISKIEST}]
    while rows := repair_queries.sheet(index, "waiting", "", None, 0).rows:
        assert repair_queries.counts(index, "", None)["waiting"] == len(logged) - len(shown)
        shown += rows
        for film in FILMS:
            mark_repairs(index.store, film, {row["repair"]: row["frame"] for row in rows if row["film"] == film}, True)
        index.refresh()
    assert names(shown) == names(logged)
    later = connect(dest).app.state.index
    assert names(repair_queries.sheet(later, "accepted", "", None, len(logged) - 9).rows) == names(logged[-9:])


def test_a_sheet_is_of_one_film_or_one_shot(logged, connect, dest):
    client, film = connect(dest), "news/Été.mkv"
    index, own = client.app.state.index, [row for row in logged if row["film"] == film]
    assert names(repair_queries.sheet(index, "waiting", film, None, 120).rows) == names(own[120:160])
    page, own = (
        repair_queries.sheet(index, "waiting", film, queries.shot(index, film, 1), 0),
        [row for row in own if row["shot"]],
    )
    assert (names(page.rows), page.total) == (names(own[:40]), len(own))
    assert "<img src=x" not in client.get("/repairs", params={"film": AWKWARD}).raise_for_status().text
    assert "No repair is left" in client.get("/repairs?film=calm.mkv&shot=0").text


def test_the_neighbours_of_a_repeated_picture_are_other_pictures(connect, dest):
    place = {"left": 1, "top": 2, "width": 3, "height": 4}
    risks = {4: 0.1, 5: 0.3, 6: 0.3, 7: 0.3, 9: 0.3}
    rows = [place | {"film": "calm.mkv", "repair": str(frame), "frame": frame, "risk": risks[frame]} for frame in risks]
    write_repairs(dest, "calm.mkv", schemas.from_rows(rows, schemas.REPAIRS))
    index = connect(dest).app.state.index
    shared = [repair_queries.frames_sharing(index, "calm.mkv", frame, Rectangle(**place)) for frame in (4, 6, 8)]
    assert shared == [range(4, 5), range(5, 8), range(8, 9)]


@pytest.mark.parametrize("code", range(1, 9))
def test_a_rectangle_turns_with_its_picture_and_back(code):
    video, image = Video(12, 8, PixelFormat("grey"), display_matrix=matrix_of(code)), np.zeros((8, 12))
    image[1:3, 2:7] = 1
    rows, columns = upright(image, video.display_matrix).nonzero()
    shown = Rectangle(2, 1, 5, 2).shown(video)
    assert shown == (columns.min(), rows.min(), np.ptp(columns) + 1, np.ptp(rows) + 1)
    assert shown.stored(video) == (2, 1, 5, 2)
