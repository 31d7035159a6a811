"""In Chromium, over a real run on a folder and on S3: taking back one repair changes only its pixels."""

import cv2
import numpy as np
import pytest
from playwright.sync_api import expect

import reelwright
from reelwright.media import open_output, probe, read_frames, read_video, write_video
from reelwright.review.decisions import read_decisions
from reelwright.store import open_store
from tests.dashboard.browsing import dashboard, press, rests_on

HEIGHT, WIDTH = 72, 96
BLOTCHES = {3: (20, 34), 7: (70, 20)}


@pytest.fixture(scope="module", params=["folder", pytest.param("s3", marks=pytest.mark.soak)])
def run(request, tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("repairs"), np.random.default_rng(0)
    scene = cv2.GaussianBlur(random.normal(size=(HEIGHT, WIDTH)), (0, 0), 3)
    reel = (0.45 + 0.08 * scene / scene.std()) * np.resize([1.04, 0.96], (12, 1, 1))
    reel += random.normal(0, 0.01, reel.shape)
    for frame, place in BLOTCHES.items():
        cv2.circle(reel[frame], place, 4, 0.05, -1)
    dest = request.getfixturevalue("s3_server").new_bucket() if request.param == "s3" else folder / "out"
    reelwright.restore(write_video(folder / "a.mkv", reel), dest, workers=1)
    with dashboard(dest) as address:
        yield read_video(folder / "a.mkv"), open_store(dest), address


def master(store):
    film = open_output(store, "a.mkv")
    return np.array([planes[0] for planes in read_frames(film, probe(film))])


def apply(page):
    page.wait_for_load_state()  # until then no script hears the click
    with page.expect_navigation():
        page.get_by_role("button", name="Apply").click()
    page.wait_for_load_state()


def inside(boxes):
    covered = np.zeros((12, HEIGHT, WIDTH), bool)
    for box in boxes:
        covered[box.frames, box.top : box.top + box.height, box.left : box.left + box.width] = True
    return covered


def crops(page, card):
    """Whether each of the four that the browser shows has the blotch."""
    card.locator("img").evaluate("image => image.decode()")
    strip = cv2.imdecode(np.frombuffer(card.locator("img").screenshot(), np.uint8), cv2.IMREAD_GRAYSCALE)
    return [strip[len(strip) // 2, strip.shape[1] * place // 8] < 40 for place in (1, 3, 5, 7)]


def on_picture(page, x, y):
    room = page.locator("#marks").bounding_box()
    return room["x"] + room["width"] * x / WIDTH, room["y"] + room["height"] * y / HEIGHT


def test_the_sheet_shows_crops_rejects_one_accepts_the_rest_and_reverses(run, open_page):
    source, store, address = run
    restored, page = master(store), open_page(address)
    page.goto("/repairs")
    count = page.locator(".sheet li").count()
    card = page.locator(".sheet li[data-repair*='\"frame\": 3']").first
    assert crops(page, card) == [False, True, False, False]

    card.locator("a").focus()
    press(page, "r", "a")
    expect(page.locator("[data-count=accepted]")).to_have_text(str(count - 1))
    expect(page.get_by_text("No repair is left")).to_be_visible()
    apply(page)
    changed, boxes = master(store) != restored, read_decisions(store, "a.mkv").boxes
    assert len(boxes) == 1
    assert not changed[~inside(boxes)].any()
    assert source[3, 34, 20] <= master(store)[3, 34, 20] + 10 < restored[3, 34, 20]

    page.goto("/repairs?standing=rejected")
    assert crops(page, page.locator(".sheet li")) == [False, True, True, False]
    press(page, "u")
    apply(page)
    assert np.array_equal(master(store), restored)


def test_in_the_viewer_a_click_rejects_a_repair_and_a_box_protects_or_fills(run, open_page):
    _, store, address = run
    restored, page = master(store), open_page(address)
    page.goto("/frame?film=a.mkv&frame=7")
    rests_on(page, 7)
    expect(page.locator("#marks [data-kind=repair]").first).to_be_attached()
    page.mouse.dblclick(*on_picture(page, *BLOTCHES[7]))
    expect(page.locator("#decisions li")).to_have_count(1)
    for key, corner, opposite in (("p", (30, 44), (10, 24)), ("f", (50, 50), (58, 56))):
        press(page, key)
        page.mouse.move(*on_picture(page, *corner))
        page.mouse.down()
        page.mouse.move(*on_picture(page, *opposite), steps=2)
        page.mouse.up()
    expect(page.locator("#decisions li")).to_have_count(3)
    boxes = {box.kind: box for box in read_decisions(store, "a.mkv").boxes}
    assert (boxes["protected"].id, boxes["forced"].id) == ("protected-0-11-10-24-20-20", "forced-7-7-50-50-8-6")
    apply(page)
    changed = master(store) != restored
    assert not changed[~inside(boxes.values())].any()
    assert all(changed[inside([box])].any() for box in boxes.values())
    assert max(master(store)[frame, y, x] for frame, (x, y) in BLOTCHES.items()) < 40

    for left in (2, 1, 0):
        page.get_by_role("button", name="Take back").first.click()
        expect(page.get_by_role("button", name="Take back")).to_have_count(left)
    apply(page)
    assert np.array_equal(master(store), restored)
