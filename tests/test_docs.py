"""Every example in the README and the manual runs, in a folder that has `film.mkv`, `reels/` and `restored/`."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from contextlib import chdir
from pathlib import Path
from subprocess import PIPE
from unittest import mock

import duckdb
import pytest
from typer.main import get_command

import reelwright
from reelwright.media import write_video
from reelwright.settings import load_settings, read_film_file
from reelwright.synthetic.damage import damage_shot
from reelwright.synthetic.scenes import render_scene
from reelwright_flows.cli import COMMANDS, build_app
from tests.job.reels import command

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
WALK_THROUGH = ROOT / "docs/walk-through.md"
"""It has a test and a scan of its own."""
HAND_BACK = r"""exec 3>&1 4<&0 1>&2 </dev/null
reelwright() { printf '%s\0' "$@" >&3; echo >&3; read -r status <&4; return "$status"; }"""


def examples(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def pages_with(language):
    return [pytest.param(page, id=page.name) for page in PAGES if examples(page, language)]


@pytest.fixture(scope="module")
def template(tmp_path_factory):
    folder = tmp_path_factory.mktemp("manual")
    write_video(folder / "film.mkv", damage_shot(render_scene(1, 12, 72, 96, pace=0.2), 1).frames)
    (folder / "reels").mkdir()
    shutil.copy2(folder / "film.mkv", folder / "reels")
    return folder


@pytest.fixture
def folder(template, tmp_path, monkeypatch):
    shutil.copytree(template, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    assert all(result.done for result in reelwright.restore("reels", "restored"))
    return tmp_path


def run_shell_examples(page, folder):
    """A shell runs them, but hands each `reelwright` command back to this process, which has loaded torch already."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    environment = {"PATH": path, "XDG_CACHE_HOME": str(folder / "cache")}
    script = "\n".join([HAND_BACK, *examples(page, "sh")])
    with (
        mock.patch.dict(os.environ, environment),
        mock.patch("huggingface_hub.constants.HF_HUB_OFFLINE", True),
        chdir(folder),
        subprocess.Popen(["bash", "-eo", "pipefail", "-c", script], stdin=PIPE, stdout=PIPE, text=True) as shell,
    ):
        for line in shell.stdout:
            print(command(*line.split("\0")[:-1]), file=shell.stdin, flush=True)
    assert shell.returncode == 0


@pytest.mark.parametrize("page", [page for page in pages_with("sh") if page.id != WALK_THROUGH.name])
def test_shell_examples_succeed(page, folder):
    run_shell_examples(page, folder)


@pytest.mark.parametrize("page", pages_with("python"))
def test_python_examples_raise_nothing(page, folder):
    for example in examples(page, "python"):
        exec(example, {})


@pytest.mark.parametrize("page", pages_with("sql"))
def test_queries_run_on_the_logs(page, folder):
    rows = [duckdb.sql(example).fetchall() for example in examples(page, "sql")]
    assert any(rows)


@pytest.mark.parametrize("page", pages_with("toml"))
def test_config_examples_are_accepted(page, tmp_path):
    for example in examples(page, "toml"):
        if tomllib.loads(example).keys() & {"cuts", "protect", "shot"}:
            assert read_film_file(example.encode(), page.name, load_settings()).cuts
        else:
            (tmp_path / "config.toml").write_text(example)
            assert load_settings(config=tmp_path / "config.toml") != load_settings()


@pytest.mark.parametrize("page", pages_with("console"))
def test_commands_that_cannot_run_here_exist_with_their_flags(page):
    commands = get_command(build_app()).commands
    for line in re.findall(r"^\$ (.*)", "".join(examples(page, "console")), re.MULTILINE):
        program, *words = shlex.split(line, comments=True)
        if program == "make":
            assert f"\n{words[0]}:" in (ROOT / "Makefile").read_text()
        elif program == "reelwright":
            known = {name for parameter in commands[words[0]].params for name in parameter.opts}
            assert {word for word in words if word.startswith("-")} <= known


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_every_command_and_option_has_help():
    commands = get_command(build_app()).commands
    assert set(commands) == set(COMMANDS)
    for each in commands.values():
        assert each.help
        assert all(parameter.help or parameter.hidden for parameter in each.params), each.name
