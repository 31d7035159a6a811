"""`python -m tests.flows.trap FOLDER STEP COUNT ARGUMENT...`: the command, with a place where a test can strike.

The worker that is about to put the COUNTth file of STEP in its place says so in FOLDER/sprung, and waits for
FOLDER/go. Every task that starts leaves a line in FOLDER/tasks.
"""

import itertools
import json
import os
import sys
import threading
import time
from contextlib import suppress
from pathlib import Path


def trapped(task, step, folder, count):
    def before_commit():
        for number in itertools.count(1):
            with suppress(FileExistsError):
                (folder / f"file-{number}").touch(exist_ok=False)
                break
        if number == count:
            (folder / "springing").write_text(str(os.getpid()))
            (folder / "springing").rename(folder / "sprung")
            while not (folder / "go").exists():
                time.sleep(0.05)

    def call(worker):
        from reelwright.store import folder as folder_store
        from reelwright.store.s3 import S3Store

        def hooked(commit):
            def hook(*arguments):
                getattr(threading.current_thread(), "before_commit", lambda: None)()
                return commit(*arguments)

            return commit if commit.__name__ == "hook" else hook

        folder_store._sync, S3Store.write = hooked(folder_store._sync), hooked(S3Store.write)
        threading.current_thread().before_commit = before_commit if count else lambda: None
        line = {
            "step": step,
            "pid": os.getpid(),
            "parent": os.getppid(),
            "spool": worker.spool and str(worker.spool),
            "cores": sorted(os.sched_getaffinity(0)),
        }
        with (folder / "tasks").open("a") as tasks:
            tasks.write(json.dumps(line) + "\n")
        return task(worker)

    call.span = getattr(task, "span", None)
    return call


def lay_trap(folder, chosen_step, count):
    from reelwright.job.film import _HeldFilm

    run = _HeldFilm._run

    def run_trapped(film, step, tasks):
        return run(
            film, step, [trapped(task, step, Path(folder), int(count) * (step == chosen_step)) for task in tasks]
        )

    _HeldFilm._run = run_trapped


def main(folder, chosen_step, count, *arguments):
    from reelwright_flows import cli

    lay_trap(folder, chosen_step, count)
    cli.main(list(arguments))


if __name__ == "__main__":
    main(*sys.argv[1:])
