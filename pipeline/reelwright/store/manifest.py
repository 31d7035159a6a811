"""The manifest: what a master was made from and how. Writing it is what publishes a film."""

import json
from datetime import datetime
from typing import Any, ClassVar, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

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
    first_number: int | None = None
    first_name: str | None = None
    """Like `first_number`, of the first of numbered frames."""
    identity: str
    """Changes when the source's size, time or ETag does."""
    stamp: str | None = None
    """Changes when a file is swapped for one of the same size and time."""
    sample: str | None = None
    """A hash of a few blocks, which tells most other films of this size apart without reading them."""
    sidecars: str | None = None
    """Changes when a checksum file beside it does."""
    left_files_behind: bool = False
    """It came here without its TOML file and EDL, so those in the manifest still hold."""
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


class FrameRun(Record):
    first_frame: int
    frame_count: int

    @property
    def frames(self) -> range:
        return range(self.first_frame, self.first_frame + self.frame_count)


class MethodRecord(Record):
    """How frames were made."""

    version: int
    settings: dict[str, Any]
    """Those that differ from the defaults."""
    weights: dict[str, str]
    device: str
    flow: str | None = None
    precision: str | None = None


class ShotRecord(FrameRun):
    key: str
    """A hash of everything that its pixels depend on, apart from boxes."""
    undone: bool = False
    request: str = ""
    """A hash of what the user asked of it. While that stays the same, only `--replace` makes it again."""
    held: bool = False
    """The last run asked for something else, but it was kept."""
    method: str | None = None
    """Its key in `methods`. An undone shot has none, nor has one that format 1 published."""
    box_methods: tuple[str, ...] = ()
    """Other methods that made the inside of some of its boxes."""
    area: tuple[int, int, int, int] | None = None
    """Left, top, width and height of the picture area that it was restored in."""
    fingerprint: int | None = None
    """As in the shots log. Verdicts name it."""


class ChunkRecord(FrameRun):
    key: str


class Box(FrameRun):
    """A decision about a rectangle of the stored frame."""

    id: str
    """For a rejected repair, the repair's own."""
    kind: Literal["rejected", "protected", "forced"]
    left: int
    top: int
    width: int
    height: int


class FileRecord(Record):
    size: int
    sha256: str


class Manifest(Document):
    NEWEST: ClassVar[int] = 2
    format_version: int = 2
    film: str
    kind: Kind = "master"
    home: str | None = None
    """For a further format of a film: its first master, which has the logs and the decisions."""
    derived_from: str | None = None
    """The master that a derived copy was made from."""
    run_id: str
    published: datetime
    recipe: str
    """A hash of the settings, the TOML file and the decisions. While it stays the same the film is skipped."""
    source: SourceRecord
    """For a derived copy too, this is the original."""
    video: VideoRecord
    timestamps: Timestamps
    preset: str | None = None
    settings: dict[str, Any]
    frame_rate_option: str | None = None
    film_file: str | None = None
    """The text of the per-film TOML that was in force."""
    edl: str | None = None
    """The same of the EDL that gave its cuts."""
    software: dict[str, str]
    weights: dict[str, str]
    """SHA-256 by file name."""
    checksums_sha256: str
    """Of `frames.md5`."""
    notices: tuple[str, ...] = ()
    shots: tuple[ShotRecord, ...]
    chunks: tuple[ChunkRecord, ...]
    methods: dict[str, MethodRecord] = Field(default_factory=dict)
    look: dict[str, Any] | None = None
    """The fields of a `Look`: how a log or negative master is shown, or how an access copy was graded."""
    boxes: tuple[Box, ...] = ()
    files: dict[str, FileRecord] = Field(default_factory=dict)
    """What was published beside the pictures, by its key in DEST: sound files, mask, logs and other records."""

    @property
    def first_master(self) -> str:
        return self.home or self.film

    @property
    def records(self) -> dict[str, FileRecord | None]:
        """The files that must be there. Format 1 has no checksums of them."""
        layout = Layout(self.film)
        logs = [] if self.home else [layout.metrics(table) for table in ("films", "shots", "frames")]
        needed = [layout.checksums, *([layout.mask, *logs] if self.kind == "master" else [])]
        return {**dict.fromkeys(needed), **self.files}


def read_manifest(store: Store, film: str) -> Manifest | None:
    found = Manifest.load(store, Layout(film).manifest)
    return found[0] if found else None
