import json
import subprocess
import sys

import pytest

from reelwright.store import open_store
from reelwright_flows.cli import COMMANDS
from tests.flows.runs import FRAMES, make_film
from tests.media.clips import ffprobe
from tests.s3_server import free_ports


def test_help_lists_every_command_and_imports_nothing_heavy():
    shown = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "reelwright_flows", "--help"], capture_output=True, text=True
    )
    imported = {line.rpartition("|")[2].strip() for line in shown.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "torch", "av", "pydantic", "pyarrow", "ray", "prefect", "boto3", "rich"}
    assert [line.split()[0] for line in shown.stdout.partition("Commands:\n")[2].splitlines()] == list(COMMANDS)


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        ("restore absent.mkv -o out", "absent.mkv: there is no such file"),
        ("restore FILM -o out --set dirt.strenght=1", "strength"),
        ("restore FILM -o out --preset archve", "archive"),
        ("restore FILM -o FOLDER", "a.mkv"),
        ("restore FILM -o out --until 25:00", "such as 07:00"),
        ("restore FILM -o out --frame-rate 1/0", "24000/1001"),
        ("restore FILM -o out --engine inline --ray-address auto", "Leave one of them out"),
        ("restore FILM -o out --ray-address ray://127.0.0.1:10001", "HOST:PORT"),
        ("restore FILM -o out --ray-address 127.0.0.1:PORT", "No Ray cluster answers"),
        ("enhance FILM -o out", "--denoise"),
        ("watch FILM -o out", "one of --once"),
        ("watch FILM -o out --once --every 1h", "one of --once"),
        ("watch FILM -o out --every 10", "such as 30s"),
        ("watch FILM -o out --every 0s", "shortest"),
        ("watch FILM -o out --cron nightly", "0 20 * * *"),
        ("watch absent -o out --every 1h", "no such file"),
    ],
)
def test_a_wrong_command_gets_one_line_and_writes_nothing(command, film, tmp_path, monkeypatch, arguments, said):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PREFECT_HOME", str(tmp_path / "prefect"))
    places = {"FILM": film, "FOLDER": film.parent, "127.0.0.1:PORT": f"127.0.0.1:{free_ports(1)[0]}"}
    ended = command(*(places.get(word, word) for word in arguments.split()))
    (line,) = ended.stderr.splitlines()
    assert (ended.returncode, ended.stdout) == (2, "")
    assert said in line
    assert not list(tmp_path.glob("out/*.mkv"))


def test_an_interrupt_within_generated_code_keeps_the_exit_status(tmp_path):
    (tmp_path / "interrupted.py").write_text(
        "import runpy, reelwright_flows.cli as cli\n"
        "cli.build_app = lambda: exec('raise KeyboardInterrupt')\n"
        "runpy.run_module('reelwright_flows', run_name='__main__')\n"
    )
    assert subprocess.run([sys.executable, "-m", "interrupted"], cwd=tmp_path, check=False).returncode == 130


def test_a_wrong_secret_gets_one_line(command, bucket, monkeypatch):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", "wrong")
    ended = command("restore", f"{bucket}/in", "-o", f"{bucket}/out")
    (line,) = ended.stderr.splitlines()
    assert ended.returncode == 2
    assert "AWS_SECRET_ACCESS_KEY" in line


def test_a_dry_run_prints_the_plan_and_its_cost_and_writes_nothing(command, film, tmp_path):
    arguments = "restore", film, "-o", tmp_path / "out", "--dry-run", "--preset", "copy", "--chunk-frames", FRAMES // 2
    plan = json.loads(command(*arguments, "--json").stdout)
    assert [chunk["frame_count"] for chunk in plan["films"][0]["chunks"]] == [FRAMES // 2] * 2
    assert 0.3 < plan["storage_bytes"] / film.stat().st_size < 3
    assert plan["hours"] > 0
    playing_hours = FRAMES / 24 / 3600
    assert plan["film_hours_a_night"] == pytest.approx(10 * playing_hours / plan["hours"])
    assert 0.1 < plan["cores_for_real_time"] / (plan["hours"] * plan["workers"] / playing_hours) < 10
    first, chunks, sizing, total = command(*arguments).stdout.splitlines()
    assert first == f"a.mkv: {FRAMES} frames, 96×64, 1 shot"
    assert chunks.startswith(f"  chunks: 0-{FRAMES // 2 - 1} ")
    assert sizing.startswith("A night of 10 hours holds about ") and sizing.endswith(" such cores.")
    assert total.startswith("1 film to restore: about ")
    assert not (tmp_path / "out").exists()


def test_past_the_stop_time_the_status_says_that_work_is_left(command, film, tmp_path):
    ended = command("restore", film, "-o", tmp_path, "--until", "2001-01-01T07:00")
    assert (ended.returncode, ended.stderr) == (3, "1 film: 1 left for later.\n")


def test_enhance_makes_a_copy_beside_the_master(command, tmp_path):
    source = make_film(tmp_path / "in/a.mkv", frames=4)
    ended = command("enhance", source, "-o", tmp_path / "out", "--upscale", 2, "--preset", "copy", "--json")
    assert json.loads(ended.stdout)["films"][0]["copies"] == ["a.enhanced.mkv"]
    widths = [ffprobe(tmp_path / "out" / name)["streams"][0]["width"] for name in ("a.mkv", "a.enhanced.mkv")]
    assert widths == [96, 192]


def test_doctor_says_what_is_wrong_and_goes_on(command, film, bucket, monkeypatch):
    monkeypatch.setenv("PREFECT_API_URL", f"http://127.0.0.1:{free_ports(1)[0]}/api")
    ended = command("doctor", film, "s3://not-there", "-o", bucket, "--ray-address", f"127.0.0.1:{free_ports(1)[0]}")
    lines = [line.split(maxsplit=2) for line in ended.stdout.splitlines()]
    assert ended.returncode == 1
    assert [subject for verdict, subject, _ in lines if verdict == "ok"] == ["devices", "codecs", "source", "dest"]
    bucket_fault, prefect_fault, ray_fault = (detail for verdict, _, detail in lines if verdict == "FAULT")
    assert "no such bucket" in bucket_fault
    assert "PREFECT_API_URL" in prefect_fault
    assert "--ray-address" in ray_fault
    assert list(open_store(bucket).list()) == []


def test_doctor_notices_a_store_that_ignores_conditions(tmp_path, monkeypatch):
    from reelwright.errors import StoreError
    from reelwright_flows.checkup import check_dest

    store = open_store(tmp_path)
    write = store.write
    monkeypatch.setattr(store, "write", lambda key, data, expected: write(key, data))
    with pytest.raises(StoreError, match="ignores conditional writes"):
        check_dest(store)
