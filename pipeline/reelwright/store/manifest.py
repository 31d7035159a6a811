"""The manifest: what a master was made from and how. Writing it is what publishes a film."""

import json
from datetime import datetime
from typing import Any, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, ValidationError

from reelwright.errors import FilmError
from reelwright.store.base import MissingError, Store
from reelwright.store.layout import Layout

Kind = Literal["master", "access", "enhanced"]


class DamagedError(FilmError):
    """A file that Reelwright stored no longer reads as it was written."""


class NewerFormatError(FilmError):
    def __init__(self, where: str) -> None:
        super().__init__(f"{where}: written by a newer Reelwright; upgrade to use it")


class Record(BaseModel):
    model_config = ConfigDict(frozen=True)


class Document(Record):
    """A JSON file in DEST. Fields may be added within a format version, but none changed or removed."""

    NEWEST: ClassVar[int] = 1
    format_version: int = 1

    def to_bytes(self) -> bytes:
        return self.model_dump_json(indent=1).encode()

    @classmethod
    def from_bytes(cls, data: bytes, where: str) -> Self:
        try:
            fields = json.loads(data)
            if fields["format_version"] > cls.NEWEST:
                raise NewerFormatError(where)
            return cls.model_validate(fields)
        except (ValidationError, ValueError, KeyError, TypeError) as error:
            raise DamagedError(f"{where}: this file is damaged; put it back from a backup, or delete it") from error

    @classmethod
    def load(cls, store: Store, key: str) -> tuple[Self, str] | None:
        """The document and its version in the store, if there is one."""
        try:
            data, version = store.read(key)
        except MissingError:
            return None
        return cls.from_bytes(data, f"{store.url}/{key}"), version


class SourceRecord(Record):
    url: str
    """An absolute path or an s3:// address, with `*` for a frame's number. This source owns the master's name."""
    sequence: bool = False
    name: str
    """Relative to the SOURCE argument that it was found under."""
    identity: str
    """Changes when the source's size, time or ETag does."""
    size: int
    sha256: str
    """Of the file. For numbered frames, of the lines `<sha256>\\n` of each file in order."""
    checked_against: tuple[str, ...] = ()
    """The checksum files beside the source that agreed with it."""


class VideoRecord(Record):
    format: str
    """The `output.format` that wrote it."""
    width: int
    height: int
    frame_count: int
    frame_rate: str
    """A fraction, such as 24000/1001."""
    size: int
    """Bytes, over all files of a sequence."""
    sha256: str | None = None
    """Of the whole file, sound included. A folder of frames has none."""


class Timestamps(Record):
    """The source's exact times in ticks: frame 0 is at `first`, and `steps` lead on from there, over and over."""

    time_base: str
    first: int
    steps: tuple[int, ...]


class ShotRecord(Record):
    first_frame: int
    frame_count: int
    key: str
    """A hash of everything that its pixels depend on."""
    undone: bool = False

    @property
    def frames(self) -> range:
        return range(self.first_frame, self.first_frame + self.frame_count)


class ChunkRecord(Record):
    first_frame: int
    frame_count: int
    key: str


class Manifest(Document):
    film: str
    kind: Kind = "master"
    derived_from: str | None = None
    """The master that a derived copy was made from."""
    run_id: str
    published: datetime
    recipe: str
    """A hash of the source's identity, the settings and the weights. While it stays the same the film is skipped."""
    source: SourceRecord
    """For a derived copy too, this is the original."""
    video: VideoRecord
    timestamps: Timestamps
    preset: str | None = None
    settings: dict[str, Any]
    frame_rate_option: str | None = None
    film_file: str | None = None
    """The text of the per-film TOML that was in force."""
    software: dict[str, str]
    weights: dict[str, str]
    """SHA-256 by file name."""
    checksums_sha256: str
    """Of `frames.md5`."""
    notices: tuple[str, ...] = ()
    shots: tuple[ShotRecord, ...]
    chunks: tuple[ChunkRecord, ...]


def read_manifest(store: Store, film: str) -> Manifest | None:
    found = Manifest.load(store, Layout(film).manifest)
    return found[0] if found else None
