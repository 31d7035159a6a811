import shutil
from fractions import Fraction
from pathlib import Path

import pytest

from reelwright.numbering import Numbering
from reelwright.quality import schemas
from reelwright.store.layout import Layout
from reelwright_flows.dashboard import queries
from tests.dashboard.archive import AWKWARD


def test_the_archive_shows_reasons_and_progress(client):
    page = client.get("/").text
    assert "frame 12 cannot be decoded" in page
    assert "25% · chunks" in page


@pytest.mark.parametrize("path", ["/", "/queue", "/film", "/shot"])
def test_a_name_stays_text(client, path):
    page = client.get(path, params={"film": AWKWARD, "shot": 0, "search": AWKWARD})
    assert page.status_code == 200
    assert "<bdi>=1+1 &lt;img src=x" in page.text
    assert "<img src=x" not in page.text


def test_empty_pages_say_what_to_do(connect, tmp_path):
    client = connect(tmp_path)
    assert f"reelwright restore SOURCE -o {tmp_path}" in client.get("/").text
    assert "Nothing left to review" in client.get("/queue").text


@pytest.mark.parametrize(
    ("address", "status", "words"),
    [
        ("/film?film=torn.mkv", 200, "Mend the cause above"),
        ("/film?film=long.mkv", 200, "being restored"),
        ("/film?film=calm.mkv&start=900&stop=5&page=7", 200, "frames 0 to 23"),
        ("/film?film=calm.mkv&start=5&stop=6", 200, "frames 5 to 5"),
        ("/film?film=other.mkv", 404, "There is no film other.mkv"),
        ("/shot?film=calm.mkv&shot=4", 404, "There is no shot 4"),
        ("/shot?film=calm.mkv&shot=99999999999999999999", 400, "shot: "),
        ("/?order=1;drop table films", 400, "order: "),
        ("/nowhere", 404, "no such page"),
    ],
)
def test_odd_addresses_get_an_answer_in_words(client, address, status, words):
    page = client.get(address)
    assert page.status_code == status
    assert words in page.text


def test_a_film_without_its_frames_log_still_lists_its_shots(client, dest):
    (dest / Layout("calm.mkv").metrics("frames")).write_bytes(b"cut")
    page = client.get("/film?film=calm.mkv").text
    assert "is damaged" in page
    assert "Shot 0" in page


def test_a_verdict_is_stored_can_be_withdrawn_and_must_be_about_the_present_result(client, index, connect, dest):
    shot = {"film": AWKWARD, "shot": 0, "fingerprint": queries.shot(index, AWKWARD, 0)["fingerprint"]}
    assert client.post("/verdict", json=shot | {"verdict": "rejected"}).json()["counts"]["waiting"] == 2
    assert queries.shot(connect(dest).app.state.index, AWKWARD, 0)["standing"] == "rejected"
    assert client.post("/verdict", json=shot | {"verdict": "accepted", "fingerprint": 1}).status_code == 409
    assert client.post("/verdict", json=shot | {"verdict": "maybe"}).status_code == 400
    assert client.post("/verdict", json=shot | {"verdict": None}).json()["standing"] == "waiting"


def test_pages_show_the_sources_own_numbers_and_timecode(connect, dest):
    numbering = Numbering(24, Fraction(24), 86400, "10:00:00:00")
    for path in (dest / Layout("calm.mkv").metrics(log) for log in ("films", "shots")):
        path.write_bytes(schemas.encode(numbering.labelled(schemas.read_table(path.read_bytes()))))
    client = connect(dest)
    assert "frames 86400 to 86423 · 10:00:00:00 to 10:00:00:23" in client.get("/film?film=calm.mkv").text
    assert '<output id="frame">86407<' in client.get("/frame?film=calm.mkv&frame=7").text


def test_a_dest_of_the_first_release_has_every_page(connect, tmp_path):
    client = connect(shutil.copytree(Path(__file__).parents[1] / "job/format_1", tmp_path / "old"))
    for path in ("/", "/queue", "/repairs", "/film", "/shot", "/marks", "/still", "/thumbnail"):
        page = client.get(path, params={"film": "reel.mkv", "shot": 0, "frame": 0})
        assert (page.status_code, b'<p class="notice">' in page.content) == (200, False), path
