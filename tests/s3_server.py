"""A real S3 server (SeaweedFS) on loopback, as the fixtures `s3_server` and `bucket`."""

import json
import os
import secrets
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path

import pytest

ACCESS_KEY, SECRET_KEY = "dummy-access-key", "dummy-secret-key"
LIMITED_KEYS = {"AWS_ACCESS_KEY_ID": "dummy-limited-key", "AWS_SECRET_ACCESS_KEY": "dummy-limited-secret"}
"""Of the user `limited`, who may do only what a bucket's policy grants it."""
START_TIMEOUT_S = 120


def free_ports(count):
    with ExitStack() as held:
        return [held.enter_context(socket.create_server(("127.0.0.1", 0))).getsockname()[1] for _ in range(count)]


class S3Server:
    def __init__(self, folder):
        self.folder = Path(folder)
        names = [f"{part}.port{kind}" for part in ("s3", "master", "volume", "filer") for kind in ("", ".grpc")]
        self.ports = dict(zip(names, free_ports(len(names)), strict=True))
        self.endpoint = f"http://127.0.0.1:{self.ports['s3.port']}"
        self.environment = {
            "AWS_ENDPOINT_URL": self.endpoint,
            "AWS_ACCESS_KEY_ID": ACCESS_KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
        }
        self.process = None

    @property
    def client(self):
        import boto3
        from botocore.config import Config

        session = boto3.Session(ACCESS_KEY, SECRET_KEY, region_name="us-east-1")
        return session.client("s3", endpoint_url=self.endpoint, config=Config(retries={"total_max_attempts": 1}))

    def start(self):
        identity = {
            "name": "tests",
            "credentials": [{"accessKey": ACCESS_KEY, "secretKey": SECRET_KEY}],
            "actions": ["Admin", "Read", "Write", "List"],
        }
        limited = {
            "name": "limited",
            "credentials": [dict(zip(("accessKey", "secretKey"), LIMITED_KEYS.values(), strict=True))],
        }
        (self.folder / "s3.json").write_text(json.dumps({"identities": [identity, limited]}))
        flags = self.ports | {
            "dir": self.folder,
            "ip": "127.0.0.1",
            "ip.bind": "127.0.0.1",
            "master.telemetry": "false",
            "master.volumeSizeLimitMB": 256,
            "volume.max": 2000,
            "volume.minFreeSpace": "100MiB",
            "volume.preStopSeconds": 0,
            "s3.config": self.folder / "s3.json",
            "s3.autoCreateBucket": "false",
            "s3.port.iceberg": 0,
            "s3.port.lance": 0,
        }
        weed = Path(sys.executable).with_name("weed")
        command = [weed, "server", "-s3", *(f"-{name}={value}" for name, value in flags.items())]
        with (self.folder / "log").open("a") as log:
            self.process = subprocess.Popen(command, stdout=log, stderr=log, cwd=self.folder)
        self._wait_until_writable()

    def _wait_until_writable(self):
        from botocore.exceptions import BotoCoreError, ClientError

        client, deadline = self.client, time.monotonic() + START_TIMEOUT_S
        while self.process.poll() is None and time.monotonic() < deadline:
            try:
                if "ready" not in [bucket["Name"] for bucket in client.list_buckets()["Buckets"]]:
                    client.create_bucket(Bucket="ready")
                client.put_object(Bucket="ready", Key="ready", Body=os.urandom(4096))
                return
            except (BotoCoreError, ClientError):
                time.sleep(0.25)
        self.kill()
        raise RuntimeError(f"SeaweedFS did not start:\n{(self.folder / 'log').read_text()[-2000:]}")

    def kill(self):
        self.process.kill()
        self.process.wait()

    def new_bucket(self):
        """The URL of a new, empty bucket."""
        name = f"test-{secrets.token_hex(6)}"
        self.client.create_bucket(Bucket=name)
        return f"s3://{name}"

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *exception):
        self.kill()


@pytest.fixture(scope="session")
def s3_server(tmp_path_factory):
    """The server, with the AWS variables of this process and its children pointing at it."""
    with S3Server(tmp_path_factory.mktemp("s3")) as server, pytest.MonkeyPatch.context() as patch:
        for name in ("AWS_PROFILE", "AWS_SESSION_TOKEN", "AWS_ENDPOINT_URL_S3"):
            patch.delenv(name, raising=False)
        for name, value in server.environment.items():
            patch.setenv(name, value)
        yield server


@pytest.fixture
def bucket(s3_server):
    """`s3://name` of a new, empty bucket."""
    return s3_server.new_bucket()
