"""Runs the command, and measures it together with every process that it starts."""

import json
import os
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

SAMPLE_S = 0.5


@dataclass(frozen=True)
class Measured:
    seconds: float
    cpu_seconds: float
    driver_bytes: int
    worker_bytes: int
    """The most resident memory of any Ray worker."""
    films: list[dict]


def measure(scratch: Path, *arguments: object) -> Measured:
    command = [sys.executable, "-m", "reelwright_flows", *map(str, arguments), "--json"]
    environment = os.environ | {"PREFECT_HOME": str(scratch / "prefect"), "PREFECT_API_URL": ""}
    cpu, driver_bytes, worker_bytes, began = {}, 0, 0, time.perf_counter()
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as log:
        driver = psutil.Popen(command, env=environment, stdout=output, stderr=log)
        while driver.poll() is None:
            with suppress(psutil.Error):
                driver_bytes = max(driver_bytes, driver.memory_info().rss)
                for process in (driver, *driver.children(recursive=True)):
                    cpu[process.pid] = sum(process.cpu_times()[:2])
                    if process.name().startswith("ray::Restorer"):
                        worker_bytes = max(worker_bytes, process.memory_info().rss)
            with suppress(psutil.TimeoutExpired, subprocess.TimeoutExpired):
                driver.wait(SAMPLE_S)
        seconds = time.perf_counter() - began
        output.seek(0)
        log.seek(0)
        if driver.returncode:
            raise RuntimeError(log.read().decode())
        return Measured(seconds, sum(cpu.values()), driver_bytes, worker_bytes, json.load(output)["films"])
