"""In Chromium, on a folder and on S3: a key judges the shot that is on the screen, and no other."""

import pytest
from playwright.sync_api import expect

from reelwright.quality import schemas
from reelwright.review.verdicts import FOLDER, verdicts_key
from reelwright.store import open_store
from tests.dashboard.archive import add_film
from tests.dashboard.browsing import GLANCE_MS, dashboard, held_back, press


@pytest.fixture(scope="module", params=["folder", pytest.param("s3", marks=pytest.mark.soak)])
def archive(request, tmp_path_factory):
    """The queue holds the 45 shots of long.mkv in their order, and then the one of other.mkv."""
    on_s3 = request.param == "s3"
    dest = request.getfixturevalue("s3_server").new_bucket() if on_s3 else tmp_path_factory.mktemp("queue")
    add_film(dest, "long.mkv", [0.07 - shot / 1000 for shot in range(45)])
    add_film(dest, "other.mkv", [0.011])
    return open_store(dest)


@pytest.fixture
def address(archive):
    archive.delete([entry.key for entry in archive.list(FOLDER)])
    with dashboard(archive.url) as address:
        yield address


@pytest.fixture
def page(address, open_page):
    page = open_page(address)
    page.goto("/queue")
    selected(page, 0)
    return page


def selected(page, shot):
    row = page.locator(".queue li:focus-within")
    expect(row).to_contain_text(f"shot {shot} ·")
    expect(row).to_be_in_viewport(ratio=0.99)


def stored(archive, film="long.mkv"):
    rows = schemas.read_table(archive.read(verdicts_key(film))[0]).to_pylist()
    return {row["shot"]: row["verdict"] for row in rows}


def counted(page, **counts):
    for standing, count in counts.items():
        expect(page.locator(f"[data-count={standing}]")).to_have_text(str(count))


def test_keys_act_on_the_selected_shot_however_slow_saving_is(page, archive):
    with held_back(page, "**/verdict"):
        press(page, "a", "j")
        selected(page, 2)
        press(page, "r", "a", "u")
        selected(page, 3)
        press(page, "j", "r", "r")
    counted(page, accepted=1, rejected=3)
    assert stored(archive) == {0: "accepted", 2: "rejected", 4: "rejected", 5: "rejected"}


def test_the_selection_is_on_the_screen_after_back_and_a_key_judges_nothing_off_it(page, archive):
    page.route("**/still?*", lambda route: None)
    press(page, *"j" * 20, "Enter")
    expect(page.locator("#place")).to_have_text("21 of 46")
    page.go_back()
    selected(page, 20)
    page.evaluate("scrollTo(0, 0)")
    press(page, "r")
    selected(page, 20)
    press(page, "a")
    counted(page, accepted=1)
    assert stored(archive) == {20: "accepted"}


@pytest.mark.soak
def test_the_next_page_begins_after_the_last_shot_shown_and_u_reaches_back_to_it(page, archive):
    press(page, "a", "a")
    page.get_by_role("link", name="Next").click()
    selected(page, 40)
    page.get_by_role("link", name="Previous").click()
    selected(page, 2)
    with held_back(page, "**/verdict"):
        press(page, *"j" * 39, "r", "a")
    selected(page, 42)
    assert stored(archive) == {0: "accepted", 1: "accepted", 41: "rejected"}
    press(page, "u")
    selected(page, 41)
    assert stored(archive) == {0: "accepted", 1: "accepted"}


def test_a_second_reviewer_is_told_before_overruling_the_first(page, address, open_page, archive):
    other = open_page(address)
    other.goto("/queue")
    press(page, "r")
    counted(page, rejected=1)
    other.get_by_role("button", name="Accept").first.dblclick()
    expect(other.get_by_role("alert")).to_contain_text("Someone else has rejected shot 0")
    other.wait_for_timeout(GLANCE_MS)
    assert stored(archive) == {0: "rejected"}
    other.get_by_role("button", name="Accept").first.click()
    counted(other, accepted=1, rejected=0)


def test_undo_takes_only_what_the_filter_shows(page, archive, monkeypatch):
    undone = []
    monkeypatch.setattr("reelwright_flows.dashboard.remaking.Remaking._remake", lambda _, *what: undone.append(what))
    press(page, "r")
    counted(page, rejected=1)
    page.goto("/queue?search=other")
    counted(page, waiting=1, rejected=0)
    press(page, "r")
    counted(page, rejected=1)
    page.once("dialog", lambda dialog: dialog.accept() if "1 rejected shot " in dialog.message else dialog.dismiss())
    with page.expect_navigation():
        page.get_by_role("button", name="Undo rejected shots").click()
    assert undone == [("other.mkv", [0])]
