"""A source's checksums, and their check against the `.md5` and `.sha256` files beside it."""

import hashlib
import json
import posixpath
import re
import unicodedata
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

from reelwright.job.records.state import PARALLEL_READS
from reelwright.media import FilmSource
from reelwright.settings.toml_text import decode
from reelwright.store.base import Entry, Store
from reelwright.store.manifest import FileRecord

Digests = dict[str, str]
"""Of one file, by algorithm."""

BLOCK_BYTES = 1 << 20
SAMPLE_BYTES = 1 << 16
# Room for a line for each frame of a ten-hour scan.
MAX_SIDECAR_BYTES = 128 << 20
HEX_DIGITS = {"md5": 32, "sha256": 64}


def digest(*parts: object) -> str:
    """The hash that keys are made of."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:32]


def sample_hash(source: FilmSource) -> str:
    entry, found = source.files[len(source.files) // 2], hashlib.sha256()
    with source.store.open(entry.key, entry.version) as file:
        for third in (1, 2):
            file.seek(entry.size * third // 3)
            found.update(file.read(SAMPLE_BYTES))
    return found.hexdigest()[:32]


def hash_source(source: FilmSource) -> str:
    with ThreadPoolExecutor(PARALLEL_READS) as pool:
        return source_sha256(list(pool.map(lambda entry: hash_file(source, entry, ["sha256"]), source.entries)))


def algorithms(source: FilmSource) -> list[str]:
    return sorted({"sha256", *(algorithm for algorithm, _ in _sidecars(source))})


def hash_file(source: FilmSource, entry: Entry, names: Sequence[str]) -> Digests:
    hashes = {name: hashlib.new(name, usedforsecurity=False) for name in names}
    with source.store.open(entry.key, entry.version) as file:
        while block := file.read(BLOCK_BYTES):
            for running in hashes.values():
                running.update(block)
    return {name: running.hexdigest() for name, running in hashes.items()}


def file_record(store: Store, key: str) -> FileRecord:
    checksum, size = hashlib.sha256(), 0
    with store.open(key) as file:
        while block := file.read(BLOCK_BYTES):
            checksum.update(block)
            size += len(block)
    return FileRecord(size=size, sha256=checksum.hexdigest())


def source_sha256(digests: Sequence[Digests]) -> str:
    if len(digests) == 1:
        return digests[0]["sha256"]
    return hashlib.sha256("".join(f"{each['sha256']}\n" for each in digests).encode()).hexdigest()


def check_sidecars(source: FilmSource, digests: Sequence[Digests]) -> tuple[list[str], list[str]]:
    """The names of the files that agree, and notices about those that say nothing. A mismatch fails the film."""
    files = {_plain(entry.key): (entry, found) for entry, found in zip(source.entries, digests, strict=True)}
    agreeing, notices = [], []
    for algorithm, sidecar in _sidecars(source):
        title = posixpath.basename(sidecar.key)
        if sidecar.size > MAX_SIDECAR_BYTES:
            raise source.fault(f"a checksum file may hold at most {MAX_SIDECAR_BYTES >> 20} MiB; move it away", sidecar)
        lines = list(_parse(decode(source.read_file(sidecar)), HEX_DIGITS[algorithm]))
        if len(lines) == len(files) == 1 and _same_kind(lines[0][0], source.files[0].key):
            lines = [(_plain(source.files[0].key), lines[0][1])]  # it has no name, or one from before a renaming
        own = [(*files[name], expected) for name, expected in lines if name in files]
        for entry, found, expected in own:
            if found[algorithm] != expected:
                raise source.fault(
                    f"its {algorithm} is {found[algorithm]}, but {title} says {expected}; copy the film again", entry
                )
        if source.is_sequence and own:
            _refuse_lost_frames(source, [name for name, _ in lines if name not in files], title)
        if own:
            agreeing.append(title)
        else:
            notices.append(f"{title} lists no {algorithm} checksum for it, so it was not checked")
    return agreeing, notices


def _refuse_lost_frames(source: FilmSource, absent: Sequence[str], title: str) -> None:
    """Frames lost from either end leave no gap in the numbers."""
    shape = re.sub("[0-9]+$", "", posixpath.splitext(_plain(source.files[0].key))[0])
    for name in absent:
        if re.sub("[0-9]+$", "", posixpath.splitext(name)[0]) == shape and _same_kind(name, source.files[0].key):
            raise source.fault(f"{title} lists {name}, which is not there; copy the film again")


def _sidecars(source: FilmSource) -> list[tuple[str, Entry]]:
    return [(name, entry) for entry in source.beside for name in HEX_DIGITS if entry.key.lower().endswith(f".{name}")]


def _parse(text: str, digits: int) -> Iterator[tuple[str, str]]:
    """Names and checksums as md5sum, BSD's md5, certutil and PowerShell write them."""
    checksum = f"(?P<checksum>[0-9a-fA-F]{{{digits}}})"
    forms = (
        re.compile(rf"(?:(?i:md5|sha256)\s+)?\\?{checksum}(?:\s+\*?(?P<name>.*))?"),
        re.compile(rf"[\w-]+ ?\((?P<name>.*)\) ?= ?{checksum}"),
    )
    for line in text.splitlines():
        if match := next(filter(None, (form.fullmatch(line.strip()) for form in forms)), None):
            yield _plain(match["name"] or ""), match["checksum"].lower()


def _plain(path: str) -> str:
    return unicodedata.normalize("NFC", posixpath.basename(path.replace("\\", "/"))).casefold()


def _same_kind(name: str, key: str) -> bool:
    return posixpath.splitext(name)[1] in ("", posixpath.splitext(key)[1].casefold())
