"""The manual's walk-through, as it is written, on a generated 10-bit log overscan with sound."""

import bagit
import cv2
import numpy as np

from reelwright.synthetic.scenes import render_scene
from tests.job.reels import manifest_of
from tests.media.clips import ffmpeg, ffprobe, write_dpx
from tests.shots.test_overscan import GAUGES, HEIGHT, WIDTH, overscan
from tests.test_docs import WALK_THROUGH, run_shell_examples

COUNT, FIRST, AREA = 12, 86400, GAUGES["35 mm"][0]
LOGARITHMIC, TIMECODE = (801, "B", 3), 1920


def write_scan(folder):
    """The codes with dust and flicker, and the places of the dust."""
    chance = np.random.default_rng(0)
    pictures = 255 * render_scene(3, COUNT, 210, 254, pace=0.2) * chance.normal(0.9, 0.04, (COUNT, 1, 1))
    codes = overscan(pictures.astype(np.float32), "35 mm").astype(np.uint16) * 4
    dust = chance.integers((AREA.left + 10, AREA.top + 10), (AREA.right - 10, AREA.bottom - 10), (COUNT, 12, 2))
    (folder / "reel1").mkdir(parents=True)
    for number, (frame, places) in enumerate(zip(codes, dust, strict=True)):
        for x, y in places.tolist():
            cv2.circle(frame, (x, y), 2, 1000, -1)
        words = (frame.astype(np.uint32) * (1 << 22 | 1 << 12 | 1 << 2)).astype(">u4")
        fields = LOGARITHMIC, (TIMECODE, "I", int(f"010000{number:02}", 16))
        write_dpx(folder / f"reel1/reel1_{FIRST + number:07}.dpx", words.tobytes(), WIDTH, HEIGHT, *fields)
    ffmpeg("-f", "lavfi", "-i", f"sine=r=48000:d={COUNT / 24}", "-c:a", "pcm_s24le", folder / "reel1.wav")
    return codes, dust


def sound_of(path):
    return ffmpeg("-i", path, "-f", "s24le", "-")


def green(*source):
    samples = np.frombuffer(ffmpeg(*source, "-pix_fmt", "gbrp10le", "-f", "rawvideo", "-"), "<u2")
    return samples.reshape(-1, 3, HEIGHT, WIDTH)[:, 0]


def test_a_scan_goes_through_trial_restoration_and_review_to_delivery(tmp_path):
    scan, dust = write_scan(tmp_path / "scans")
    run_shell_examples(WALK_THROUGH, tmp_path)
    assert "gentle" in (tmp_path / "tried/index.html").read_text()

    master, data = green("-i", tmp_path / "restored/reel1.mkv"), tmp_path / "delivered/data"
    assert np.array_equal(master[:, :, : AREA.left - 6], scan[:, :, : AREA.left - 6])
    assert np.mean(master[np.arange(COUNT)[:, None], dust[..., 1], dust[..., 0]] < 850) > 0.9
    (box,) = manifest_of(tmp_path / "restored", "reel1.mkv").boxes
    masks = np.stack([cv2.imread(path, cv2.IMREAD_GRAYSCALE) for path in sorted(data.glob("reel1.masks/*.png"))])
    assert len(masks) == COUNT and masks[box.first_frame].any()
    assert not masks[box.first_frame, box.top : box.top + box.height, box.left : box.left + box.width].any()

    picture, sound = ffprobe(tmp_path / "restored/reel1.access.mp4")["streams"][:2]
    assert abs(picture["width"] - (AREA.right - AREA.left)) <= 6
    assert sound["codec_name"] == "aac"

    bagit.Bag(str(tmp_path / "delivered")).validate()
    assert np.array_equal(green("-start_number", FIRST, "-i", data / "reel1/reel1_%07d.dpx"), master)
    for delivered in (*(data / "reel1").glob("*.wav"), data / "reel1.mov"):
        assert sound_of(delivered) == sound_of(tmp_path / "scans/reel1.wav")
    assert ffprobe(data / "reel1.mov")["streams"][0]["tags"]["timecode"] == "01:00:00:00"
    assert len(list((data / "reel1").glob("*.wav"))) == 1
