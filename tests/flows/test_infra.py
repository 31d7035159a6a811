"""The files in infra/. No container engine is needed: the compose stack runs as plain processes."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack, suppress
from pathlib import Path

import httpx
import psutil
import pytest
import typer
import yaml
from packaging.requirements import Requirement

import reelwright
from reelwright.errors import StoreError
from reelwright.settings import load_settings
from reelwright.store import StorageSettings, open_store
from reelwright.store.layout import Layout
from reelwright_flows.cli import build_app
from reelwright_flows.cluster.connection import SAME_PRIORITY
from reelwright_flows.cluster.guards import LOOPBACK_ONLY
from reelwright_flows.request import RunRequest
from tests.flows.runs import ROOT, assert_whole, make_film
from tests.flows.waiting import wait_until
from tests.s3_server import LIMITED_KEYS

INFRA, PROGRAMS = ROOT / "infra", Path(sys.executable).parent
COMPOSE = (INFRA / "compose.yaml").read_text()


def services(secrets):
    text = re.sub(r"\$\{(\w+)(?::([-?])([^}]*))?\}", lambda m: m[3] if m[2] == "-" else secrets[m[1]], COMPOSE)
    return yaml.safe_load(text.replace("$$", "$"))["services"]


def words(service):
    command = service.get("command", [])
    return service.get("entrypoint", []) + (shlex.split(command) if isinstance(command, str) else command)


@pytest.fixture
def secrets(tmp_path):
    subprocess.run([shutil.copy(INFRA / "make-secrets", tmp_path)], check=True)
    return dict(line.split("=") for line in (tmp_path / ".env").read_text().splitlines())


def test_the_compose_files_follow_the_specification():
    check = [PROGRAMS / "check-jsonschema", "--builtin-schema", "vendor.compose-spec", *INFRA.glob("compose*.yaml")]
    assert subprocess.run(check).returncode == 0


def test_the_stack_has_no_default_password_and_publishes_on_loopback_only(secrets):
    assert len(set(secrets.values())) == len(secrets)
    assert set(re.findall(r"\$\{(\w+):-", COMPOSE)) == {"FLAVOUR", "EVERY", "NOTIFY"}
    for service in services(secrets).values():
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", ()))
        for name, value in service.get("environment", {}).items():
            if re.search("KEY|PASSWORD|TOKEN|AUTH_STRING|CONNECTION", name):
                assert any(secret in value for secret in secrets.values()), name


def test_every_command_and_flag_exists(secrets):
    from prefect.settings.legacy import _get_valid_setting_names
    from prefect.settings.models.root import Settings
    from ray.scripts.scripts import cli as ray_cli

    job = list(yaml.safe_load_all((INFRA / "kuberay.yaml").read_text()))[1]["spec"]
    lines = [shlex.split(job["entrypoint"])]
    for service in services(secrets).values():
        command = words(service)
        lines += map(shlex.split, re.findall("(.*) &\n", command[2])) if command[:1] == ["bash"] else [command]
        lines.append(shlex.split(service.get("healthcheck", {}).get("test", "")))
        assert {name for name in service["environment"] if "PREFECT" in name} <= _get_valid_setting_names(Settings)
    parsers = {"reelwright": typer.main.get_command(build_app()), "ray": ray_cli}
    parsed = set()
    for program, name, *arguments in filter(None, lines):
        if program in parsers:
            values = parsers[program].commands[name].make_context(name, arguments).params
            load_settings(overrides=values.get("overrides"))
            parsed.add(name)
        elif program == "weed":
            usage = subprocess.run([PROGRAMS / program, name, "-h"], capture_output=True, text=True)
            assert {flag.split("=")[0] for flag in arguments} <= set((usage.stdout + usage.stderr).split())
    assert parsed == {"watch", "dashboard", "start", "health-check"}
    pin = Requirement(re.search(r'"(ray\[.*?)"', (ROOT / "pyproject.toml").read_text())[1])
    assert job["rayClusterSpec"]["rayVersion"] in pin.specifier


def test_the_image_copies_what_exists_and_has_the_torch_of_the_makefile():
    dockerfile = (INFRA / "Dockerfile").read_text()
    copied = [path for line in re.findall(r"^COPY (.*)", dockerfile, re.M) for path in line.split()[:-1]]
    assert copied
    assert all((ROOT / path).exists() for path in copied)
    assert re.search(r"torch==[\d.]+", dockerfile)[0] in (ROOT / "Makefile").read_text()


def test_the_bucket_policy_is_enough_and_protects_the_sources(s3_server, bucket, tmp_path, monkeypatch):
    policy = (INFRA / "bucket-policy.json").read_text().replace(":::archive", f":::{bucket[5:]}")
    policy = re.sub(r"arn:aws:iam::[^\"]*", "arn:aws:iam::000000000000:user/limited", policy)
    s3_server.client.put_bucket_policy(Bucket=bucket[5:], Policy=policy)
    store = open_store(bucket, StorageSettings(part_mib=5))
    store.write("incoming/a.mkv", make_film(tmp_path / "a.mkv", frames=4).read_bytes())
    for name, value in LIMITED_KEYS.items():
        monkeypatch.setenv(name, value)
    (result,) = reelwright.restore(f"{bucket}/incoming", f"{bucket}/restored", preset="copy")
    assert result.status == "restored", result.reason
    with store.create("restored/large") as file:
        file.write(bytes(16 * 2**20))
    assert store.discard_unfinished("restored") == 0
    for forbidden in (lambda: store.write("incoming/a.mkv", b""), lambda: store.delete(["incoming/a.mkv"])):
        with pytest.raises(StoreError):
            forbidden()


@pytest.mark.soak
def test_the_prefect_deployment_is_accepted(prefect_server, tmp_path):
    for command in ("work-pool create reelwright --type process", f"deploy --all --prefect-file {INFRA}/prefect.yaml"):
        subprocess.run([PROGRAMS / "prefect", "--no-prompt", *command.split()], cwd=tmp_path, check=True)
    login = tuple(prefect_server.environment["PREFECT_API_AUTH_STRING"].split(":"))
    deployment = httpx.get(f"{prefect_server.url}/deployments/name/ingest/nightly", auth=login).json()
    assert RunRequest(**deployment["parameters"]["request"]).watching
    assert deployment["global_concurrency_limit"] is None
    assert deployment["schedules"][0]["schedule"]["cron"] == "0 20 * * *"


# Held to loopback, `ray start` refuses to join a head. This lifts that one check.
RAY_ON_LOOPBACK = f"""#!{sys.executable}
from types import SimpleNamespace
from ray.scripts import scripts
scripts.ray_constants = SimpleNamespace(**vars(scripts.ray_constants) | dict(ENABLE_RAY_CLUSTER=True))
scripts.main()
"""


class PlainStack(ExitStack):
    """Each service is a process, every host name is loopback, and the image's variables come from the Dockerfile."""

    def __init__(self, secrets):
        super().__init__()
        self.services = services(secrets)
        self.home = Path(self.enter_context(tempfile.TemporaryDirectory()))
        self.home.chmod(0o755)
        (self.home / "ray_bootstrap_config.yaml").write_text("{}")
        (self.home / "ray").write_text(RAY_ON_LOOPBACK)
        (self.home / "ray").chmod(0o755)
        image = re.search(r"^ENV ((?:.*\\\n)*.*)", (INFRA / "Dockerfile").read_text(), re.M)[1]
        self.image = dict(re.findall(r"(\w+)=(\S+)", image)) | LOOPBACK_ONLY | SAME_PRIORITY
        self.image |= {"HOME": str(self.home), "PATH": f"{self.home}:{PROGRAMS}:{os.environ['PATH']}"}

    def local(self, text):
        text = re.sub(rf"\b({'|'.join(self.services)}):(?=\d{{4}}\b)", "127.0.0.1:", text)
        text = text.replace("/home/reelwright", str(self.home))
        return text.replace("0.0.0.0", "127.0.0.1").replace("=/data", f"={self.home}")

    def environment(self, name):
        own = {variable: self.local(value) for variable, value in self.services[name]["environment"].items()}
        return {name: value for name, value in os.environ.items() if "PREFECT" not in name} | self.image | own

    def up(self, name, command=None, **options):
        command = command or list(map(self.local, words(self.services[name])))
        process = subprocess.Popen(
            command, env=self.environment(name), cwd=self.home, start_new_session=True, **options
        )
        self.callback(self.down, process)
        if check := self.services[name].get("healthcheck"):
            test = ["sh", "-c", check["test"]]
            wait_until(
                lambda: process.poll() or not subprocess.run(test, env=self.environment(name)).returncode, every_s=3
            )
        assert not process.poll(), name
        return process

    def up_node(self, name):
        """Nodes that start on one machine at the same moment would choose the same sockets."""
        process = self.up(name)
        children = psutil.Process(process.pid).children
        wait_until(lambda: any(child.name() == "raylet" and child.children() for child in children()), every_s=1)
        return process

    def up_postgres(self, programs):
        """What the image's entry point does."""
        variables, data = self.environment("postgres"), self.home / "postgres"
        user = {"user": "nobody"} if os.getuid() == 0 else {}
        data.mkdir()
        if user:
            shutil.chown(data, **user)
        (self.home / "password").write_text(variables["POSTGRES_PASSWORD"])
        create = [
            programs / "initdb",
            "-U",
            variables["POSTGRES_USER"],
            "--pwfile=password",
            "-A",
            "scram-sha-256",
            data,
        ]
        subprocess.run(create, cwd=self.home, check=True, **user)
        self.up("postgres", [programs / "postgres", "-D", data, "-h", "127.0.0.1", "-k", ""], **user)
        create = [
            programs / "createdb",
            "-h",
            "127.0.0.1",
            "-U",
            variables["POSTGRES_USER"],
            variables["POSTGRES_USER"],
        ]
        subprocess.run(create, env={"PGPASSWORD": variables["POSTGRES_PASSWORD"]}, check=True)

    def down(self, process):
        with suppress(psutil.NoSuchProcess):
            for child in psutil.Process(process.pid).children(recursive=True):
                child.kill()
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@pytest.mark.soak
def test_the_stack_restores_a_film_that_is_put_in_its_bucket(secrets, film, undisturbed, monkeypatch):
    postgres = sorted(Path("/usr/lib/postgresql").glob("*/bin"))
    if not postgres or not shutil.which("wget"):
        pytest.skip("needs the system packages postgresql and wget")
    if {name for name, link in psutil.net_if_stats().items() if link.isup} != {"lo"}:
        pytest.skip("the stack's ports are fixed, so it needs a network of its own: use tests/isolated")
    with PlainStack(secrets) as stack:
        stack.up("s3")
        assert stack.up("bucket").wait() == 0
        for name, value in stack.environment("bucket").items():
            if name.startswith("AWS_"):
                monkeypatch.setenv(name, value)
        archive = open_store("s3://archive")
        archive.write("incoming/a.mkv", film.read_bytes())
        stack.up_postgres(postgres[-1])
        running = [stack.up("prefect"), stack.up_node("ray-head"), stack.up_node("ray-worker")]
        running += [stack.up("watch"), stack.up("dashboard")]

        def is_published():
            assert [process.poll() for process in running] == [None] * len(running)
            return archive.stat(f"restored/{Layout('a.mkv').manifest}")

        wait_until(is_published, 600, every_s=1)
        wait_until(lambda: not list(archive.list("restored/reelwright/work")), every_s=1)
        assert_whole("s3://archive/restored", {"a.mkv": undisturbed})
        assert httpx.get("http://127.0.0.1:8750/health").is_success
        runs = "http://127.0.0.1:4200/api/flow_runs/filter"
        assert httpx.post(runs, json={}).status_code == 401
        assert "a.mkv" in [run["name"] for run in httpx.post(runs, auth=("admin", secrets["PREFECT_PASSWORD"])).json()]
        assert list(stack.home.glob("prefect-ui/*/index.html"))
        stack.down(running[1])
        running[3].wait(300)  # the restart policy would now start it again
