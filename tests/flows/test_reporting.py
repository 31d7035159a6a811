import io
from types import SimpleNamespace

import pytest
from markdown_it import MarkdownIt
from rich.console import Console

from reelwright.job.jobs import FilmResult
from reelwright_flows.console import progress_bar
from reelwright_flows.console.summary import exit_status, markdown


def job(film, size):
    return SimpleNamespace(film=film, source=SimpleNamespace(size=size))


@pytest.mark.parametrize(
    ("statuses", "status"),
    [("restored skipped arriving busy", 0), ("restored stopped", 3), ("stopped failed", 1), ("set_aside", 1), ("", 0)],
)
def test_the_exit_status_tells_the_worst(statuses, status):
    assert exit_status([FilmResult("a", "a", each) for each in statuses.split()]) == status


def test_time_left_counts_films_that_are_not_scanned_yet_and_no_checkpoint_as_speed(monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 0)
    monkeypatch.setattr(progress_bar, "time", clock)
    tally = progress_bar.Tally([job("a", 10), job("b", 20)])
    tally.planned("a", 1000, finished=400)
    tally.advanced("a", 200)
    clock.monotonic = lambda: 10
    assert tally.status()[1] == "0/2 films, 200 frames, 20.0 frames/s, 0:02:00 left"


def test_a_terminal_gets_a_bar_and_names_stay_text(monkeypatch):
    screen = io.StringIO()
    terminal = Console(file=screen, force_terminal=True, force_interactive=True, markup=False, highlight=False)
    monkeypatch.setattr(progress_bar, "stderr", lambda: terminal)
    with progress_bar.ProgressBar([job("a", 1)]) as bar:
        bar.planned("a", 10, 0)
        bar.advanced("a", 5)
        bar._live.refresh()
        bar.ended(FilmResult("[red]\x1b[2Ja", "a", "failed", "cut short"))
    assert "frames/s" in screen.getvalue()
    assert "[red]\\x1b[2Ja: failed: cut short" in screen.getvalue()


def test_names_stay_text_in_the_summary():
    table = markdown([FilmResult("a|*b*<i>[c](d)\n.mkv", "a", "failed", "`x`")])
    page = MarkdownIt().enable("table").render(table)
    assert "<td>a|*b*&lt;i&gt;[c](d)\\n.mkv</td>" in page
    assert "<td>`x`</td>" in page
