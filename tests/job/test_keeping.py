"""What a later run may change of a published film, and what it says about it."""

import pytest

from reelwright.job.estimate import estimate
from reelwright.job.plan import method
from reelwright.job.runner import Stopped, Worker
from reelwright.job.steps import chunk
from reelwright.review.undo import apply_decisions
from reelwright.store import open_store
from reelwright.store.layout import Layout
from tests.job.conftest import Lift
from tests.job.reels import (
    FRAMES,
    Steps,
    faults,
    files_in,
    find,
    flip_byte,
    judge,
    lifts,
    manifest_of,
    rows,
    run,
    write_film_file,
)

WEAKER = {"flicker.strength": 0.5}
DPX = {"output.format": "dpx"}


@pytest.fixture
def new_release(monkeypatch):
    """Its method lifts twice as far."""

    def install():
        for module in ("plan.method", "plan.outline", "discovery.completion"):
            monkeypatch.setattr(f"reelwright.job.{module}.METHOD_VERSION", 99)
        monkeypatch.setitem(method.STAGES, "master", lambda settings: [Lift(round(20 * settings.flicker.strength))])

    return install


def stop():
    raise Stopped


def test_other_settings_leave_an_accepted_shot_and_say_what_they_replace(reel, dest):
    run(reel, dest)
    judge(dest, 1, "accepted")
    fingerprint = rows(dest, "shots")[1]["fingerprint"]
    write_film_file(reel, shots=(8, 4, 12))
    (planned,) = estimate(find(reel, dest, WEAKER)).films
    result = run(reel, dest, settings=WEAKER)
    assert lifts(dest) == [5] * 8 + [10] * 10 + [5] * 6 and not faults(dest)
    assert result.replaced == planned.replaces == ("shots 0, 2 of reel.mkv",)
    assert rows(dest, "shots")[1]["fingerprint"] == fingerprint
    (again,) = find(reel, dest, WEAKER)
    assert again.status == "skipped" and "kept as accepted: shot 1" in again.notices[0]
    assert again.notices == planned.notices


@pytest.mark.parametrize("release", ["replace", "withdraw"])
def test_an_accepted_shot_follows_the_settings_once_it_is_released(reel, dest, release):
    run(reel, dest)
    judge(dest, 1, "accepted")
    run(reel, dest, settings=WEAKER)
    if release == "withdraw":
        judge(dest, 1, None)
    assert run(reel, dest, settings=WEAKER, replace=release == "replace").replaced == ("shot 1 of reel.mkv",)
    assert lifts(dest) == [5] * FRAMES


@pytest.mark.parametrize("lost", ["reel.mkv", Layout("reel.mkv").mask])
def test_an_accepted_shot_is_made_again_with_its_own_settings(reel, dest, lost):
    run(reel, dest)
    judge(dest, 0, "accepted")
    run(reel, dest, settings=WEAKER)
    (dest / lost).unlink()
    assert run(reel, dest, settings=WEAKER).replaced == ()
    assert lifts(dest) == [10] * 8 + [5] * 16 and not faults(dest)


def test_the_copy_preset_turns_a_master_back_into_its_source_only_with_replace(reel, dest):
    run(reel, dest)
    before = manifest_of(dest)
    result = run(reel, dest, preset="copy")
    assert result.status == "skipped" and "--replace" in result.notices[0] and manifest_of(dest) == before
    assert run(reel, dest, preset="copy", replace=True).replaced == ("all of reel.mkv",)
    assert lifts(dest) == [0] * FRAMES


def test_a_new_method_redoes_only_what_is_asked_for(reel, dest, new_release):
    run(reel, dest)
    new_release()
    assert find(reel, dest)[0].status == "skipped"
    write_film_file(reel, "[[shot]]\nframe = 20\nflicker.strength = 0.1")
    assert "method 99" in run(reel, dest).notices[0]
    apply_decisions(open_store(dest), "reel.mkv", [0])
    assert lifts(dest) == [0] * 8 + [10] * 10 + [2] * 6
    assert run(reel, dest, replace=True).replaced == ("shot 1 of reel.mkv",)
    assert lifts(dest) == [0] * 8 + [20] * 10 + [2] * 6
    assert find(reel, dest, replace=True)[0].status == "skipped"


def test_damage_that_only_a_new_method_could_mend_fails_the_film(reel, dest, new_release):
    run(reel, dest)
    new_release()
    flip_byte(dest / "reel.mkv", 2000)
    damaged = (dest / "reel.mkv").read_bytes()
    write_film_file(reel, "[[shot]]\nframe = 20\nflicker.strength = 0.1")
    assert "--replace" in run(reel, dest).reason and (dest / "reel.mkv").read_bytes() == damaged
    assert run(reel, dest, replace=True).done and not faults(dest)


def test_a_further_format_has_the_approved_pixels_and_no_logs_of_its_own(reel, dest, new_release):
    run(reel, dest)
    apply_decisions(open_store(dest), "reel.mkv", [0])
    new_release()
    result = run(reel, dest, settings=DPX)
    assert (result.film, result.frames_reused, result.replaced) == ("reel", FRAMES, ())
    assert lifts(dest, "reel") == [0] * 8 + [10] * 16
    assert [row["film"] for row in rows(dest, "films")] == ["reel.mkv"] and len(rows(dest, "frames")) == FRAMES
    apply_decisions(open_store(dest), "reel", [2])
    assert lifts(dest, "reel") == lifts(dest) == [0] * 8 + [10] * 10 + [0] * 6 and not faults(dest)
    assert find(reel, dest, DPX)[0].status == find(reel, dest)[0].status == "skipped"


def test_a_lossless_format_after_a_lossy_one_comes_from_the_source_with_the_decisions(reel, dest):
    run(reel, dest, settings={"output.format": "prores-422-hq"})
    apply_decisions(open_store(dest), "reel.mov", [0])
    judge(dest, 1, "accepted")
    assert run(reel, dest, settings=WEAKER).film == "reel.mkv"
    assert lifts(dest) == [0] * 8 + [10] * 10 + [5] * 6


@pytest.mark.parametrize(
    ("first", "second", "names"),
    [("dpx", "tiff", ("reel", "reel-tiff")), ("prores-4444", "prores-422-hq", ("reel.mov", "reel-prores-422-hq.mov"))],
)
def test_no_format_removes_another(reel, dest, first, second, names):
    for _ in range(2):
        assert tuple(run(reel, dest, settings={"output.format": each}).film for each in (first, second)) == names
    assert [manifest_of(dest, name).video.format for name in names] == [first, second] and not faults(dest)


def test_with_replace_a_format_takes_the_others_place(reel, dest):
    run(reel, dest, settings=DPX)
    (dest / "reel/notes.txt").write_text("mine")
    assert run(reel, dest, settings={"output.format": "tiff"}, replace=True).replaced == ("reel, which was dpx",)
    assert {name.rpartition(".")[2] for name in files_in(dest / "reel")} == {"tif", "txt"} and not faults(dest)


class OnGpu(Steps):
    """Its chunks claim a GPU, but the stages stay on the CPU."""

    device = "cuda"


@pytest.fixture
def pretended_gpu(monkeypatch):
    restore_part = chunk.restore_part
    monkeypatch.setattr(chunk, "restore_part", lambda *given: restore_part(*given[:4], "cpu", *given[5:]))


def devices(dest):
    manifest = manifest_of(dest)
    return [manifest.methods[shot.method].device for shot in manifest.shots]


def test_the_device_is_recorded_and_makes_no_film_stale(reel, dest, pretended_gpu):
    run(reel, dest, OnGpu())
    assert (
        devices(dest) == ["cuda"] * 3
        and "tf32" in str(manifest_of(dest).methods)
        and find(reel, dest)[0].status == "skipped"
    )
    write_film_file(reel, "[[shot]]\nframe = 9\nflicker.strength = 0.5")
    assert "on cpu and from method" in run(reel, dest).notices[0]
    assert devices(dest) == ["cuda", "cpu", "cuda"]


def test_a_run_resumed_on_another_device_joins_nothing_of_the_first(reel, dest, pretended_gpu):
    run(reel, dest, OnGpu(join=stop))
    result = run(reel, dest)
    assert result.frames_reused == 0 and "began it on cuda" in result.notices[0]
    assert devices(dest) == ["cpu"] * 3


def test_a_worker_with_another_device_than_planned_restores_nothing(reel, dest):
    class Mixed(OnGpu):
        def run(self, step, tasks):
            return [task(Worker("cpu")) for task in tasks]

    assert "planned with cuda" in run(reel, dest, Mixed()).reason
    assert not list(dest.rglob("*.picture"))
