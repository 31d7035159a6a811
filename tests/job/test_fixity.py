import hashlib

import pytest

from tests.job.reels import manifest_of, reel_frames, run, write_scan


def md5(path):
    return hashlib.md5(path.read_bytes()).hexdigest()


@pytest.mark.parametrize(
    ("name", "text", "encoding"),
    [
        ("reel.mkv.md5", "{md5}  reel.mkv\n", "utf-8"),
        ("reel.md5", "{MD5} *C:\\scans\\REEL.MKV\r\n", "utf-8-sig"),
        ("reel.mkv.md5", "MD5 (old name.mkv) = {md5}\n", "utf-8"),
        ("reel.sha256", "SHA256 hash of reel.mkv:\r\n{sha256}\r\nCertUtil: done\r\n", "utf-16"),
    ],
)
def test_a_checksum_file_is_checked_as_tools_write_it(reel, dest, name, text, encoding):
    sha256 = hashlib.sha256(reel.read_bytes()).hexdigest()
    reel.with_name(name).write_text(text.format(md5="0" * 32, MD5="A" * 32, sha256="0" * 64), encoding)
    result = run(reel, dest)
    assert result.status == "failed" and name in result.reason and not (dest / "reel.mkv").exists()
    reel.with_name(name).write_text(text.format(md5=md5(reel), MD5=md5(reel).upper(), sha256=sha256), encoding)
    assert run(reel, dest).status == "restored"
    assert manifest_of(dest).source.checked_against == (name,)


def test_a_checksum_file_that_comes_later_is_still_checked(reel, dest):
    run(reel, dest)
    reel.with_suffix(".md5").write_text("0" * 32)
    assert run(reel, dest).status == "failed"


def test_the_checksum_of_a_namesake_is_no_mismatch(reel, dest):
    reel.with_suffix(".md5").write_text(f"{'0' * 32}  reel.mov\n")
    assert run(reel, dest).notices == ("reel.md5 lists no md5 checksum for it, so it was not checked",)


def test_a_scans_checksum_file_names_a_wrong_frame_and_a_lost_last_one(tmp_path, dest, lifting):
    scan = write_scan(tmp_path / "scan", reel_frames()[:4])
    (tmp_path / "scan.md5").write_text("".join(f"{md5(path)}  scan/{path.name}\n" for path in sorted(scan.iterdir())))
    (scan / "frame_0004.png").unlink()
    assert "lists frame_0004.png, which is not there" in run(scan, dest).reason
    write_scan(scan, reel_frames()[9:10], first=4)
    assert "frame_0004.png: its md5 is" in run(scan, dest).reason
