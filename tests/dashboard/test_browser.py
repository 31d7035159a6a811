"""The real command, over a real run, in Chromium. The tests share the run, so the one that undoes a shot is last."""

import csv
import re

import cv2
import numpy as np
import pytest
from playwright.sync_api import expect

import reelwright
from reelwright.media import read_video, write_video
from reelwright.store.layout import Layout
from reelwright_flows.dashboard.previews import CLIP_FRAMES
from reelwright_flows.dashboard.rendering import link
from reelwright_flows.dashboard.report import write_report
from tests.dashboard.archive import AWKWARD, add_state
from tests.dashboard.browsing import canvas_pixels, rests_on, serving

SHOTS = (range(16), range(16, 32), range(32, 32 + CLIP_FRAMES + 8))
BLOTCHED = SHOTS[2].start + CLIP_FRAMES - 3


def still_scene(seed):
    scene = cv2.GaussianBlur(np.random.default_rng(seed).normal(size=(72, 96)), (0, 0), 3)
    return 0.45 + 0.08 * scene / scene.std()


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Three shots. Only half of the flicker is taken out, so the middle one has most left and the first follows."""
    folder, random = tmp_path_factory.mktemp("run"), np.random.default_rng(0)
    shots = [
        still_scene(seed) * (1 + flicker * np.resize([1, -1], (len(frames), 1, 1)))
        for seed, (frames, flicker) in enumerate(zip(SHOTS, (0.08, 0.2, 0), strict=True))
    ]
    reel = np.concatenate(shots) + random.normal(0, 0.01, (SHOTS[-1].stop, 72, 96))
    cv2.circle(reel[BLOTCHED], (20, 34), 4, 0.05, -1)
    source = write_video(folder / "scans" / AWKWARD, reel)
    flicker_only = "".join(f"[[shot]]\nframe = {frames.start}\ndirt.strength = 0\n" for frames in SHOTS[:2])
    source.with_suffix(".toml").write_text(f"cuts = {[frames.start for frames in SHOTS[1:]]}\n{flicker_only}")
    reelwright.restore(source.parent, folder / "restored", settings={"flicker.strength": 0.5}, workers=1)
    with serving(folder / "restored") as (address, _):
        yield source, folder / "restored", address


@pytest.fixture
def page(open_page, run):
    return open_page(run[2])


def on_screen(page):
    """The picture on the canvas, as BGR at the film's size."""
    shot = canvas_pixels(page)
    height, width = shot.shape[:2]
    shown = min(width, height * 4 // 3)
    top, left = (height - shown * 3 // 4) // 2, (width - shown) // 2
    return cv2.resize(shot[top : height - top, left : width - left], (96, 72), interpolation=cv2.INTER_AREA)


def distance(screen, frame):
    return np.median(np.abs(screen[..., 1].astype(int) - frame))


def test_the_player_steps_wipes_masks_zooms_and_plays_across_parts(page, run):
    source, master = read_video(run[0]), read_video(run[1] / AWKWARD)
    page.goto("/")
    page.get_by_role("link", name=AWKWARD).click()
    page.wait_for_load_state()
    page.locator("#pointer").click(
        position={"x": page.locator("#pointer").bounding_box()["width"] * 23.5 / len(source), "y": 9}
    )
    rests_on(page, 23)
    page.keyboard.press("ArrowRight")
    rests_on(page, 24)
    wiped = on_screen(page)
    assert distance(wiped[:, :44], source[24, :, :44]) < 2.5 < distance(wiped[:, :44], master[24, :, :44])
    assert distance(wiped[:, 52:], master[24, :, 52:]) < 2.5 < distance(wiped[:, 52:], source[24, :, 52:])
    page.keyboard.press("b")
    page.keyboard.press("z")
    assert distance(on_screen(page), cv2.resize(source[24, 18:54, 24:72], (96, 72))) < 4

    page.keyboard.press("j")
    expect(page.locator("h1")).to_contain_text("Shot 2")
    page.wait_for_load_state()
    page.locator("#seek").fill(str(BLOTCHED))
    rests_on(page, BLOTCHED)
    page.keyboard.press("m")
    _, green, red = on_screen(page).astype(int).transpose(2, 0, 1)
    mask = read_video(run[1] / Layout(AWKWARD).mask)[BLOTCHED] > 0
    assert mask[34, 20]
    assert np.median((red - green)[mask]) > 50 > 1 > (red - green)[~mask].mean()
    with page.expect_response(re.compile("part=1")):
        page.keyboard.press(" ")
    page.wait_for_function(f"() => document.querySelector('#frame').value >= {SHOTS[2].start + CLIP_FRAMES}")
    page.keyboard.press(" ")
    expect(page.locator("#play")).to_have_text("Play")


def test_the_archive_refreshes_and_searches(page, run):
    page.goto("/")
    add_state(run[1], "next.mkv", "running", frames=10, frames_done=4)
    expect(page.get_by_role("row", name="next.mkv")).to_contain_text("40%")
    page.keyboard.press("/")
    page.keyboard.type("100% ")
    page.get_by_role("heading", name="Archive").click()
    add_state(run[1], "next.mkv", "running", frames=10, frames_done=5)
    expect(page.get_by_role("row", name="next.mkv")).to_contain_text("50%")
    expect(page.get_by_role("searchbox")).to_have_value("100% ")
    page.get_by_role("searchbox").press("Enter")
    expect(page.locator("tbody tr")).to_have_count(1)
    expect(page.locator("tbody tr")).to_contain_text(AWKWARD)


def test_the_report_opens_by_itself_with_its_pictures(page, run, tmp_path):
    write_report(str(run[1]), tmp_path / "report.html")
    page.goto((tmp_path / "report.html").as_uri())
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 6


def archive_figures(page):
    """Films done, their length, speed, and the flicker and dirt that were found."""
    found = re.findall(r"<dd>(?:<span class=\"before\">)?([^<]+)", page.request.get("/").text())
    return found[:5]


def test_archive_queue_shot_reject_undo(page, run):
    source, restored = read_video(run[0]), read_video(run[1] / AWKWARD)
    page.goto("/")
    page.get_by_role("link", name=re.compile(r"Review \d shots")).click()
    page.goto("/queue?cause=flicker")
    expect(page.locator(".queue li").first).to_contain_text(re.compile("Flicker remains.*shot 1", re.DOTALL))
    expect(page.locator(".queue a").first).to_be_focused()
    page.keyboard.press("Enter")
    expect(page.locator("#viewer")).to_have_attribute("data-showing", "still")
    page.keyboard.press("r")
    expect(page.locator("h1")).to_contain_text("Shot 0")
    expect(page.locator("#place")).to_have_text("1 of 1")
    page.wait_for_load_state()  # or the queue would take the next key for a slip of the last
    page.get_by_role("link", name="Back to the queue").click()
    expect(page.locator(".queue a")).to_be_focused()
    page.keyboard.press("a")
    expect(page.locator("[data-standing]")).to_have_text("Accepted")

    figures = archive_figures(page)
    page.once("dialog", lambda dialog: dialog.accept())
    page.get_by_role("button", name="Undo rejected shots").click()
    expect(page.locator("[data-count=undone]")).to_have_text("1")
    assert page.locator("[data-count]").all_text_contents()[:4] == ["0", "1", "0", "1"]
    undone = read_video(run[1] / AWKWARD)
    assert not np.array_equal(restored[SHOTS[1]], source[SHOTS[1]])
    assert np.array_equal(undone, np.concatenate([restored[SHOTS[0]], source[SHOTS[1]], restored[SHOTS[2]]]))
    assert archive_figures(page) == figures
    shots = csv.DictReader(page.request.get("/shots.csv").text().splitlines())
    assert [shot["verdict"] for shot in shots] == ["accepted", "rejected", ""]

    page.goto(link("/shot", film=AWKWARD, shot=1))
    page.get_by_role("button", name="Restore this shot again").click()
    expect(page.locator("h1")).to_contain_text("To review")
    assert np.array_equal(read_video(run[1] / AWKWARD), restored)
