"""A film's join through a loopback S3 whose connections are each held to 20 MB/s, with one connection and with many."""

import os
import time
from unittest import mock

import numpy as np

from reelwright.job.film import restore_film
from reelwright.job.runner import Runner, Worker
from reelwright.store import StorageSettings, open_store
from reelwright_flows.launch import find_work
from reelwright_flows.request import RunRequest
from tests.s3_relay import S3Relay
from tests.s3_server import S3Server

RATE = 20e6
SIDE, FRAMES, CHUNKS = 2048, 240, 4
"""Noise, which FFV1 cannot shrink: a master of about 1 GB."""


class JoinTimer(Runner):
    """Repeats the join's tasks for each number of connections. Only they go through the slow relay."""

    def __init__(self, relay, settings):
        self.relay, self.settings, self.timings = relay, settings, {}

    def run(self, step, tasks):
        if step != "join":
            return [task(Worker()) for task in tasks]
        for connections in (1, StorageSettings().connections):
            with (
                mock.patch.dict(os.environ, self.relay.environment),
                mock.patch.dict(vars(self.settings), connections=connections),
            ):
                began = np.array([time.perf_counter(), time.process_time()])
                results = [task(Worker()) for task in tasks]
                self.timings[connections] = [time.perf_counter(), time.process_time()] - began
        return results


def run(options) -> None:
    source, chance = options.scratch / "noise.y4m", np.random.default_rng(0)
    with source.open("wb") as file:
        file.write(f"YUV4MPEG2 W{SIDE} H{SIDE} F24:1 Ip Cmono\n".encode())
        file.writelines(b"FRAME\n" + chance.bytes(SIDE * SIDE) for _ in range(FRAMES))
    (folder := options.scratch / "s3").mkdir()
    with (
        S3Server(folder) as server,
        mock.patch.dict(os.environ, server.environment),
        S3Relay(server, rate=RATE) as relay,
    ):
        dest = server.new_bucket()
        work = find_work(RunRequest([str(source)], dest, "copy", chunk_frames=FRAMES // CHUNKS))
        result = restore_film(work.jobs[0], timer := JoinTimer(relay, work.options.settings.storage))
        assert result.done, result.reason
        size = open_store(dest).stat(result.film).size
    print(f"A master of {size / 1e6:,.0f} MB is read from its checkpoints, written, and read back.\n")
    print("| connections | seconds | MB/s moved | processor seconds, relay included |\n| --- | --- | --- | --- |")
    for connections, (seconds, processor) in timer.timings.items():
        print(f"| {connections} | {seconds:.1f} | {3 * size / 1e6 / seconds:.0f} | {processor:.1f} |")
    one, many = (seconds for seconds, _ in timer.timings.values())
    print(f"\nMany connections are {one / many:.1f} times as fast as one.")
