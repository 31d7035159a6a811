import hashlib

import cv2
import duckdb
import numpy as np
import pytest

import reelwright
from reelwright.job.records.checksums import parse_checksums
from reelwright.job.records.fixity import hash_source
from reelwright.job.records.thumbnails import read_thumbnail
from reelwright.job.steps.hashing_store import HashingStore
from reelwright.media import find_films, read_video, write_video
from reelwright.review.undo import apply_decisions
from reelwright.review.verify import verify
from reelwright.store import open_store
from tests.job.reels import (
    FRAMES,
    Steps,
    faults,
    ffmpeg,
    framemd5,
    manifest_of,
    reel_frames,
    rows,
    run,
    write_film_file,
    write_reel,
    write_scan,
)


@pytest.mark.parametrize("divided", [50, pytest.param(16, marks=pytest.mark.soak)])
def test_no_bit_depends_on_chunk_size_or_workers(tmp_path, divided):
    shots = (1, 60, 2, 3)
    source, original = write_reel(tmp_path / "reel.mkv", shots), reel_frames(shots)
    outcomes = []
    for chunk_frames, workers in ((1000, 1), (divided, 2)):
        dest = tmp_path / str(chunk_frames)
        (result,) = reelwright.restore(source, dest, chunk_frames=chunk_frames, workers=workers)
        assert (result.status, result.frames, result.shots) == ("restored", 66, 4), result.reason
        assert len(manifest_of(dest).chunks) == -(-66 // chunk_frames)
        measures = [row | {"run_id": None} for row in rows(dest, "frames")]
        outcomes.append((framemd5(dest / "reel.mkv"), framemd5(dest / "reelwright/films/reel.mkv/mask.mkv"), measures))
    assert outcomes[0] == outcomes[1]
    master = read_video(dest / "reel.mkv")
    assert (master[0] == original[0]).all()
    assert (master[1] != original[1]).any() and (master[60] != original[60]).any()


def test_a_published_film_has_its_records_and_no_work_left(reel, dest):
    before = reel.read_bytes()
    run(reel, dest, chunk_frames=7)
    manifest, folder = manifest_of(dest), dest / "reelwright/films/reel.mkv"
    assert reel.read_bytes() == before
    assert (read_video(dest / "reel.mkv") == reel_frames() + 10).all()
    assert manifest.source.sha256 == hashlib.sha256(before).hexdigest()
    assert manifest.video.sha256 == hashlib.sha256((dest / "reel.mkv").read_bytes()).hexdigest()
    assert parse_checksums((folder / "frames.md5").read_bytes()) == framemd5(dest / "reel.mkv")
    assert {shot.area for shot in manifest.shots} == {(0, 0, 64, 48)}
    times = manifest.timestamps
    ticks = times.first + np.cumsum([0, *np.resize(times.steps, FRAMES - 1)])
    assert times.steps == (42, 41, 42)
    assert (times.time_base, ticks.tolist()) == ("1/1000", [int(frame * 1000 / 24 + 0.5) for frame in range(FRAMES)])
    mask = np.frombuffer(ffmpeg("-i", folder / "mask.mkv", "-f", "rawvideo", "-pix_fmt", "gray", "-"), np.uint8)
    assert np.flatnonzero(mask).tolist() == [frame * 48 * 64 for frame in range(FRAMES)]
    thumbnail = cv2.imdecode(np.frombuffer(read_thumbnail(open_store(dest), "reel.mkv", 1), np.uint8), 0)
    assert np.abs(thumbnail - (reel_frames()[13] + 10.0)).mean() < 6
    assert not (dest / "reelwright/work").exists()


def test_a_film_restored_again_replaces_its_rows(reel, dest):
    run(reel, dest)
    run(reel, dest, settings={"flicker.strength": 0.5})
    run_id = manifest_of(dest).run_id

    def query(columns, table):
        return duckdb.sql(f"select {columns} from '{dest}/reelwright/metrics/{table}/*.parquet'").fetchall()

    assert query("film, run_id, status", "films") == [("reel.mkv", run_id, "done")]
    assert query("shot, first_frame, frame_count", "shots") == [(0, 0, 8), (1, 8, 10), (2, 18, 6)]
    assert query("frame, run_id", "frames") == [(frame, run_id) for frame in range(FRAMES)]


def test_settings_for_one_shot_redo_only_that_shot(reel, dest):
    run(reel, dest)
    write_film_file(reel, "[[shot]]\nframe = 9\nflicker.strength = 0.5")
    result = run(reel, dest, steps := Steps())
    assert steps.frames == list(range(8, 18)) and "scan" not in steps.ran
    assert result.frames_reused == 14
    assert (read_video(dest / "reel.mkv") - reel_frames())[:, 5, 5].tolist() == [10] * 8 + [5] * 10 + [10] * 6
    assert not next(verify(open_store(dest))).faults


def test_a_new_cut_redoes_its_shot_and_renumbers_the_later_ones(reel, dest):
    run(reel, dest)
    write_film_file(reel, shots=(3, 5, 10, 6))
    run(reel, dest, steps := Steps())
    assert steps.frames == list(range(8))
    assert [row["shot"] for row in rows(dest, "frames")] == [0] * 3 + [1] * 5 + [2] * 10 + [3] * 6
    assert read_thumbnail(open_store(dest), "reel.mkv", 3) and not read_thumbnail(open_store(dest), "reel.mkv", 4)


def test_a_protected_region_keeps_the_sources_pixels(reel, dest):
    run(reel, dest)
    write_film_file(reel, "[[protect]]\nleft = 4\ntop = 2\nwidth = 8\nheight = 6\nfirst_frame = 20")
    run(reel, dest, steps := Steps())
    expected = reel_frames() + 10
    expected[20:, 2:8, 4:12] -= 10
    assert steps.frames == list(range(18, 24))
    assert (read_video(dest / "reel.mkv") == expected).all()


def test_a_deleted_master_is_made_again(reel, dest):
    run(reel, dest)
    (dest / "reel.mkv").unlink()
    assert run(reel, dest).status == "restored"
    assert (read_video(dest / "reel.mkv") == reel_frames() + 10).all()


@pytest.mark.parametrize(("format", "film"), [("prores-422-hq", "reel.mov"), ("dpx", "reel"), ("tiff", "reel")])
def test_other_master_formats_verify_and_are_reused(reel, dest, format, film):
    settings = {"output.format": format}
    assert run(reel, dest, settings=settings, chunk_frames=10).film == film
    assert run(reel, dest, settings=settings).status == "skipped"
    write_film_file(reel, "[[shot]]\nframe = 9\nflicker.strength = 0.5")
    assert run(reel, dest, settings=settings).frames_reused == 14
    assert [(found.frames, found.faults) for found in verify(open_store(dest))] == [(FRAMES, ())]


def test_float_frames_come_out_as_a_folder_of_exr(tmp_path, dest):
    (scan := tmp_path / "scan").mkdir()
    ffmpeg("-f", "lavfi", "-i", "testsrc2=s=64x48", "-frames:v", 3, "-pix_fmt", "gbrpf32le", scan / "f%03d.exr")
    assert run(scan, dest, preset="copy").film == "scan"
    assert framemd5(dest / "scan/f%03d.exr") == framemd5(scan / "f%03d.exr")
    assert run(scan, dest, preset="copy").status == "skipped"


def test_a_sequences_checksum_covers_its_files_in_order(tmp_path, dest, lifting):
    scan = write_scan(tmp_path / "scan", reel_frames((50,)))
    assert run(scan, dest, Steps(workers=2)).film == "scan.mkv"
    lines = "".join(hashlib.sha256(path.read_bytes()).hexdigest() + "\n" for path in sorted(scan.iterdir()))
    source = manifest_of(dest, "scan.mkv").source
    assert (source.url, source.sha256) == (f"{scan}/frame_*.png", hashlib.sha256(lines.encode()).hexdigest())


@pytest.mark.parametrize("kind", ["frames", "mkv", "mov"])
def test_the_checksum_needs_no_pass_of_its_own(tmp_path, dest, lifting, monkeypatch, kind):
    frames, source = reel_frames((50,), size=(144, 192)), tmp_path / f"talkie.{kind}"
    if kind == "frames":
        write_scan(source, frames, ".tif")
    else:
        mute = write_video(tmp_path / "mute.mkv", frames)
        ffmpeg("-i", mute, "-f", "lavfi", "-i", "sine=d=2", "-c:v", "copy", "-c:a", "pcm_s16le", source)
    left, digests = [], HashingStore.digests

    def noting(store, entry):
        left.append(1 - store._files[entry.key].size / entry.size)
        return digests(store, entry)

    monkeypatch.setattr(HashingStore, "digests", noting)
    manifest = manifest_of(dest, run(source, dest, Steps(workers=2)).film)
    assert max(left) < 0.05
    assert kind == "frames" or manifest.source.sha256 == hashlib.sha256(source.read_bytes()).hexdigest()


def test_a_missing_frame_is_concealed_on_request_and_logged(tmp_path, dest, lifting):
    scan, conceal = write_scan(tmp_path / "scan", reel_frames((60,))), {"scan.damaged_frames": "conceal"}
    (scan / "frame_0031.png").unlink()
    assert run(scan, dest).status == "failed"
    result = run(scan, dest, Steps(workers=2), settings=conceal)
    assert result.frames == 60 and "frame 30" in " ".join(result.notices)
    assert [row["frame"] for row in rows(dest, "frames") if row["concealed"]] == [30]
    assert manifest_of(dest, "scan.mkv").source.sha256 == hash_source(find_films(open_store(scan))[0])
    assert run(scan, dest).status == "skipped"


def test_sound_beside_the_frames_folder_is_found_again_for_an_undo(tmp_path, dest, lifting):
    write_scan(tmp_path / "in/reel/image", reel_frames())
    (tmp_path / "in/reel/audio").mkdir()
    ffmpeg("-f", "lavfi", "-i", "sine=d=1", tmp_path / "in/reel/audio/mix.wav")
    film = run(tmp_path / "in", dest).film
    assert apply_decisions(open_store(dest), film, [0]).done
    assert ffmpeg("-i", dest / film, "-map", "0:a", "-f", "s16le", "-")


def test_a_folder_with_held_and_turned_frames_is_undone_copied_and_verified(reel, dest):
    gaps, phone = reel.with_name("gaps.mkv"), reel.with_name("phone.mov")
    ffmpeg("-i", reel, "-vf", "setpts='(N+3*gte(N,12))/24/TB'", "-fps_mode", "passthrough", "-c:v", "png", gaps)
    ffmpeg("-i", gaps, "-c", "copy", "-metadata:s:v", "rotate=90", phone)
    write_film_file(phone, "access.enabled = true\naccess.steady = false\naccess.denoise = false")
    result = run(phone, dest, settings={"output.format": "tiff"})
    assert result.done and len(list((dest / "phone").glob("*.tif"))) == FRAMES + 3, result.reason
    assert apply_decisions(open_store(dest), "phone", [1]).frames_reused == 14
    assert (read_video(dest / "phone").shape[1:3], faults(dest)) == ((64, 48), [])
    assert run(phone, dest, settings={"output.format": "tiff"}).status == "skipped"


EDL = """TITLE: reel
001  AX  V  C  00:00:00:00 00:00:00:05 01:00:00:00 01:00:00:05
002  AX  V  C  00:00:00:05 00:00:01:00 01:00:00:05 01:00:01:00
"""


def test_the_sources_own_numbers_and_an_edl_reach_the_plan_and_the_logs(tmp_path, dest, lifting):
    scan = write_scan(tmp_path / "scan", reel_frames(), first=86400)
    (tmp_path / "scan.toml").write_text(
        "cuts = [86418]\nscan.find_cuts = false\n[[shot]]\nframe = 86420\nflicker.strength = 0.5"
    )
    run(scan, dest)
    (tmp_path / "scan.edl").write_text(EDL)
    assert run(scan, dest).frames_reused == 6
    apply_decisions(open_store(dest), "scan.mkv", [0])
    assert [row["source_frame"] for row in rows(dest, "shots")] == [86400, 86405, 86418]
    assert (read_video(dest / "scan.mkv") - reel_frames())[:, 20, 20].tolist() == [0] * 5 + [10] * 13 + [5] * 6
    assert not run(scan, dest, steps := Steps()).replaced and not steps.ran


def test_bucket_to_bucket(reel, dest, s3_server):
    sources, results = open_store(s3_server.new_bucket()), open_store(f"{s3_server.new_bucket()}/out")
    name = "a/Élan d'été 100% #2"
    sources.write(f"in/{name}.MKV", reel.read_bytes())
    sources.write(f"in/{name}.toml", reel.with_suffix(".mkv.toml").read_bytes())
    (result,) = reelwright.restore(f"{sources.url}/in/", results.url, workers=2, chunk_frames=9)
    assert (result.film, result.status) == (f"{name}.mkv", "restored"), result.reason
    assert run(f"{sources.url}/in", results.url).status == "skipped"
    assert apply_decisions(results, result.film, [1]).frames_reused == 14
    dest.with_suffix(".mkv").write_bytes(results.read(result.film)[0])
    assert (read_video(dest.with_suffix(".mkv")) - reel_frames())[:, 5, 5].tolist() == [10] * 8 + [0] * 10 + [10] * 6
    assert not next(verify(results)).faults and not list(results.list("reelwright/work"))
