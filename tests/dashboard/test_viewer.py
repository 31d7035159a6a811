"""The shot page in Chromium, over a copy of a film whose frames carry their numbers."""

import re

import numpy as np
import pytest
from playwright.sync_api import expect

import reelwright
from reelwright.media import write_video
from reelwright.quality import schemas
from reelwright.review.verdicts import verdicts_key
from reelwright_flows.dashboard.access import access_for
from reelwright_flows.dashboard.previews import CLIP_FRAMES
from tests.dashboard.browsing import GLANCE_MS, canvas_pixels, dashboard, held_back, press, rests_on

FRAMES, BITS = CLIP_FRAMES + 30, 8
SHOT = "/shot?film=numbered.mkv&shot=1"
# Each time that the page draws, the number that is burnt into either side, and the one that it shows.
WATCH = """() => {
  window.drawn = [];
  const canvas = document.querySelector("canvas");
  const number = (across) => {
    const {data} = canvas.getContext("2d").getImageData(canvas.width * across, 0, 1, canvas.height);
    const bit = (place) => data[4 * Math.floor((place + 0.5) / 8 * canvas.height)] > 128;
    return [...Array(8).keys()].reduce((sum, place) => sum + (bit(place) << place), 0);
  };
  const counter = document.querySelector("#frame");
  new MutationObserver(() => drawn.push([number(0.4), number(0.6), Number(counter.value)]))
    .observe(counter, {childList: true});
}"""
# The video moves on during every read of it, as it does on a busy machine.
LOAD = """() => {
  const draw = CanvasRenderingContext2D.prototype.drawImage;
  CanvasRenderingContext2D.prototype.drawImage = function (...given) {
    draw.apply(this, given);
    for (const until = performance.now() + 25; performance.now() < until; );
  };
}"""


@pytest.fixture(scope="module")
def dest(tmp_path_factory):
    folder = tmp_path_factory.mktemp("viewer")
    bands = (np.arange(FRAMES)[:, None] >> np.arange(BITS) & 1).repeat(9, 1)
    frames = 0.25 + 0.5 * bands[..., None] + np.random.default_rng(0).normal(0, 0.04, (FRAMES, 72, 64))
    source = write_video(folder / "numbered.mkv", frames)
    cuts = [4, FRAMES - 4]
    source.with_suffix(".toml").write_text(f"cuts = {cuts}\nnot_cuts = {sorted({*range(1, FRAMES)} - {*cuts})}")
    reelwright.restore(source, folder / "out", preset="copy", workers=1)
    return folder / "out"


@pytest.fixture(scope="module")
def address(dest):
    with dashboard(dest) as address:
        yield address


@pytest.fixture
def page(address, open_page, dest):
    (dest / verdicts_key("numbered.mkv")).unlink(missing_ok=True)
    page = open_page(address, has_touch=True)
    page.goto(f"{SHOT}&frame=90")
    rests_on(page, 90)
    return page


def stored(dest):
    rows = schemas.read_table((dest / verdicts_key("numbered.mkv")).read_bytes()).to_pylist()
    return {row["shot"]: row["verdict"] for row in rows}


def test_space_or_a_second_click_does_not_withdraw_a_verdict(page, dest):
    page.get_by_role("button", name="Reject").dblclick()
    press(page, " ")
    expect(page.locator("#play")).to_have_text("Pause")
    page.get_by_role("link", name="Next").click()
    expect(page.locator("#place")).to_have_text("3 of 3")
    assert stored(dest) == {1: "rejected"}


def test_a_hasty_second_key_judges_neither_this_shot_nor_the_unseen_next(page, dest):
    page.route("**/still?*shot=2*", lambda route: None)
    with held_back(page, "**/verdict"):
        press(page, "r", "a")
    expect(page.locator("h1")).to_contain_text("Shot 2")
    page.wait_for_timeout(GLANCE_MS)
    press(page, "a")
    expect(page.get_by_role("alert")).to_contain_text("nothing was stored")
    assert stored(dest) == {1: "rejected"}
    press(page, "u")
    rests_on(page, 90)
    assert stored(dest) == {}


def test_withdrawing_a_verdict_that_is_still_being_saved_stays_on_its_shot(page, dest):
    with held_back(page, "**/verdict"):
        press(page, "r", "u", "ArrowRight")
    rests_on(page, 91)
    page.get_by_role("link", name="Previous").click()
    expect(page.locator("#place")).to_have_text("1 of 3")
    assert stored(dest) == {}


def test_both_sides_and_the_counter_show_one_frame_under_load_and_their_difference_is_black(page):
    page.evaluate(WATCH)
    page.evaluate(LOAD)
    press(page, " ")
    page.wait_for_function("() => drawn.length > 8")
    drawn = np.array(page.evaluate("drawn"))
    assert (drawn == drawn[:, :1]).all()
    assert len(np.unique(drawn)) > 4
    press(page, "d")
    below_the_label = np.s_[60:-10, 10:-10]
    assert canvas_pixels(page)[below_the_label].max() <= 2
    press(page, " ")
    expect(page.locator("#viewer")).to_have_attribute("data-showing", "still")
    assert not canvas_pixels(page)[below_the_label].any()


@pytest.mark.soak
def test_a_held_arrow_runs_on_into_a_part_that_is_not_made_yet_and_the_address_follows(page):
    page.evaluate(WATCH)
    with held_back(page, "**/clip?*part=1"):
        page.evaluate("""() => {
          const hold = setInterval(() => {
            if (drawn.filter(([frame]) => frame >= 100).length > 2) clearInterval(hold), (window.released = true);
            else document.body.dispatchEvent(new KeyboardEvent("keydown", {key: "ArrowRight", bubbles: true}));
          }, 100);
        }""")
        page.wait_for_function("() => window.released")
    press(page, "End", "ArrowLeft")
    rests_on(page, FRAMES - 6)
    page.goto(page.url)
    rests_on(page, FRAMES - 6)


def test_signing_in_keeps_the_link(dest, open_page):
    with dashboard(dest, access_for("127.0.0.1", [], "a-dummy-token-for-tests")) as address:
        page = open_page(address)
        page.goto(f"{SHOT}&frame=17")
        page.get_by_label("Token").fill("a-dummy-token-for-tests")
        press(page, "Enter")
        rests_on(page, 17)
        page.close()  # while the dashboard still answers


def test_controls_lie_clear_of_the_key_bar_and_keep_their_places(page):
    for width, height in ((1024, 768), (1280, 600)):
        page.set_viewport_size({"width": width, "height": height})
        boxes = [control.bounding_box() for control in page.locator("main button:visible, main .button").all()]
        assert max(box["y"] + box["height"] for box in boxes) <= page.locator(".keys").bounding_box()["y"]
    place = page.get_by_role("link", name="Next").bounding_box()
    page.goto("/shot?film=numbered.mkv&shot=0")
    assert page.get_by_role("link", name="Next").bounding_box() == place


def test_a_pinch_zooms_and_a_trackpad_zooms_gently(page):
    page.mouse.move(300, 300)
    for _ in range(20):
        page.mouse.wheel(0, -4)
    expect(page.locator("#zoom")).to_have_text("Zoom 1.2×")
    touches = page.context.new_cdp_session(page)
    for kind, apart in (("touchStart", 40), ("touchMove", 80), ("touchMove", 120)):
        fingers = [{"x": 300 - apart, "y": 300}, {"x": 300 + apart, "y": 300}]
        touches.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
    expect(page.locator("#zoom")).to_have_text("Zoom 3.6×")


def test_a_drag_on_the_timeline_keeps_both_its_ends_and_the_worst_frame_is_a_key_away(page):
    page.goto("/film?film=numbered.mkv")
    box = page.locator("#pointer").bounding_box()
    page.mouse.move(box["x"] + box["width"] * 50.5 / FRAMES, box["y"] + 9)
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] + 9, box["y"] + 9)
    page.mouse.up()
    expect(page.get_by_role("heading", name="Timeline")).to_contain_text(f"frames 50 to {FRAMES - 1}")
    page.wait_for_load_state()
    worst = re.search(r"frame=(\d+)", page.locator("#worst").get_attribute("href"))[1]
    press(page, "w")
    rests_on(page, worst)
