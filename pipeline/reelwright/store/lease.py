"""Leases: one run at a time works on a film, and a run that dies holds nothing for long."""

import json
import logging
import os
import secrets
import socket
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import psutil

from reelwright.errors import StoreError
from reelwright.store.base import ABSENT, ConflictError, MissingError, Store

FORMAT_VERSION = 1
RENEWALS_PER_TERM = 6
"""So that most of the term is left for an outage to pass."""

log = logging.getLogger(__name__)


class BusyError(StoreError):
    """Another run holds the lease."""


class LeaseLostError(StoreError):
    """The lease ran out, and another run took it."""


@dataclass(frozen=True)
class Claim:
    """What a worker on another machine needs to see that its run still holds a lease."""

    store: Store
    key: str
    token: str

    def confirm(self) -> None:
        """Raises `LeaseLostError`."""
        with suppress(MissingError, ValueError, KeyError, TypeError):
            if json.loads(self.store.read(self.key)[0])["token"] == self.token:
                return
        raise _lost(self.store.locate(self.key))


class Lease:
    """Held from `acquire` to `release`, or for a `with` block, and renewed by a thread meanwhile."""

    def __init__(self, store: Store, key: str, term_s: float) -> None:
        self._store, self._key, self._term_s = store, key, term_s
        self._version = ABSENT
        self.claim = Claim(store, key, secrets.token_hex(8))
        self._lock = threading.Lock()
        self._released = threading.Event()

    def acquire(self) -> Self:
        """Raises `BusyError` if a live run holds it."""
        self._version = ABSENT  # not the holder's, which an earlier try has read
        try:
            self._write()
        except ConflictError:
            self._take_over()
        threading.Thread(target=self._keep, name="lease", daemon=True).start()
        return self

    def confirm(self) -> None:
        """Renew it now, before a step that only the holder may take. Raises `LeaseLostError`."""
        try:
            self._write()
        except ConflictError:
            raise _lost(self._store.locate(self._key)) from None

    def release(self) -> None:
        with suppress(StoreError):  # lost already, or it will expire
            try:
                self.confirm()
            finally:
                with self._lock:
                    self._released.set()
            self._store.delete([self._key])

    def __enter__(self) -> Self:
        return self.acquire()

    def __exit__(self, *exception: object) -> None:
        self.release()

    def _write(self) -> None:
        with self._lock:
            if self._released.is_set():
                raise ConflictError("released")
            record = {
                "format_version": FORMAT_VERSION,
                "token": self.claim.token,
                "host": socket.gethostname(),
                "process_table": _process_table(),
                "pid": os.getpid(),
                "expires": time.time() + self._term_s,
            }
            self._version = self._store.write(self._key, json.dumps(record).encode(), self._version)

    def _take_over(self) -> None:
        url = self._store.locate(self._key)
        try:
            data, self._version = self._store.read(self._key)
        except MissingError:
            data = b""
        if holder := live_holder(data, url):
            raise BusyError(f"Another run ({holder}) is working on it: see {url}.")
        try:
            self._write()
        except ConflictError:
            raise BusyError(f"Another run has just started on it: see {url}.") from None

    def _keep(self) -> None:
        while not self._released.wait(self._term_s / RENEWALS_PER_TERM):
            try:
                self.confirm()
            except LeaseLostError:
                return
            except StoreError as error:
                log.info("A lease could not be renewed: %s", error)


def live_holder(data: bytes, url: str) -> str | None:
    """Who holds the lease that is stored as `data`, unless it has expired or its process is known to be dead."""
    try:
        record: dict[str, Any] = json.loads(data)
        if record["format_version"] > FORMAT_VERSION:
            raise StoreError(f"{url} was written by a newer Reelwright. Upgrade this one.")
        on_this_machine = record["process_table"] == _process_table()
        if record["expires"] < time.time() or (on_this_machine and not _is_running(record["pid"])):
            return None
        return f"process {record['pid']} on {record['host']}"
    except (ValueError, KeyError, TypeError):  # damaged, so nobody can be renewing it
        return None


def _lost(url: str) -> LeaseLostError:
    return LeaseLostError(f"Another run took over {url} and will finish it.")


def _process_table() -> str:
    """The same for two processes only if they can see each other. Containers may share a host name and not that."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip() + os.readlink("/proc/self/ns/pid")
    except OSError:
        return f"{socket.gethostname()} {psutil.boot_time():.0f}"


def _is_running(pid: int) -> bool:
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True
