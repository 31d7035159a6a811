import json
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

from reelwright.errors import StoreError
from reelwright.store import open_store
from reelwright.store.lease import BusyError, Lease, LeaseLostError


@pytest.fixture(params=["folder", "s3"])
def store(request, tmp_path):
    return open_store(tmp_path if request.param == "folder" else request.getfixturevalue("bucket"))


def rewrite(store, **changes):
    store.write("lease", json.dumps(json.loads(store.read("lease")[0]) | changes).encode())


def test_of_racing_runs_one_gets_the_lease_and_release_frees_it(store):
    def attempt(_):
        try:
            return Lease(store, "lease", 600).acquire()
        except BusyError:
            return None

    with ThreadPoolExecutor(6) as threads:
        (winner,) = filter(None, threads.map(attempt, range(6)))
    winner.claim.confirm()
    winner.release()
    assert list(store.list()) == []


def test_an_expired_lease_is_taken_and_its_old_holder_can_do_nothing(store):
    old = Lease(store, "lease", 600).acquire()
    rewrite(store, expires=time.time() - 1)
    with Lease(store, "lease", 600) as new:
        for confirm in (old.confirm, old.claim.confirm):
            with pytest.raises(LeaseLostError):
                confirm()
        old.release()
        new.confirm()


def test_a_held_lease_is_renewed(tmp_path):
    store = open_store(tmp_path)
    with Lease(store, "lease", 1):
        first = json.loads(store.read("lease")[0])["expires"]
        time.sleep(1)
        assert json.loads(store.read("lease")[0])["expires"] > first


def test_a_dead_process_is_not_waited_for_unless_it_was_on_another_machine(tmp_path):
    store = open_store(tmp_path)
    with subprocess.Popen([sys.executable, "-c", ""]) as dead:
        pass
    Lease(store, "lease", 600).acquire()
    rewrite(store, pid=dead.pid)
    Lease(store, "lease", 600).acquire()
    rewrite(store, pid=dead.pid, process_table="another", host="gpu-7")
    with pytest.raises(BusyError, match="gpu-7"):
        Lease(store, "lease", 600).acquire()


def test_a_damaged_lease_is_taken_and_a_newer_format_is_refused(tmp_path):
    store = open_store(tmp_path)
    store.write("lease", b"\xff{")
    Lease(store, "lease", 600).acquire()
    rewrite(store, format_version=2)
    with pytest.raises(StoreError, match="newer"):
        Lease(store, "lease", 600).acquire()
