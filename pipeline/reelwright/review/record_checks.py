"""Checks the files that were published beside an output's pictures: sound, mask, logs and other records."""

import zlib
from collections.abc import Iterator

import av

from reelwright.errors import ReelwrightError
from reelwright.job.records.fixity import file_record
from reelwright.job.records.ledger import read_ledger
from reelwright.media import FilmSource
from reelwright.media.read.demuxing import demux, open_media
from reelwright.quality import schemas
from reelwright.store.base import Store
from reelwright.store.layout import Layout
from reelwright.store.manifest import Manifest


def record_faults(dest: Store, manifest: Manifest, output: FilmSource) -> Iterator[str]:
    records = dict.fromkeys(entry.key for entry in output.sound)
    for key, record in (records | manifest.records).items():
        if not dest.stat(key):
            yield f"{dest.locate(key)} is missing"
        elif not (file_record(dest, key) == record if record else _looks_sound(dest, manifest, key)):
            yield f"{dest.locate(key)} is not the file that was published"


def _looks_sound(dest: Store, manifest: Manifest, key: str) -> bool:
    """Format 1 has no checksum of it, so it is held against what the other records say."""
    layout, frames = Layout(manifest.film), manifest.video.frame_count
    logs = {
        layout.metrics("films"): (schemas.FILMS, 1),
        layout.metrics("shots"): (schemas.SHOTS, len(manifest.shots)),
        layout.metrics("frames"): (schemas.FRAMES, frames),
    }
    try:
        if key in logs:
            table = schemas.decode(dest.read(key)[0], logs[key][0], key)
            return len(table) == logs[key][1] and table["run_id"].unique().to_pylist() == [manifest.run_id]
        if key == layout.checksums:  # its checksum is checked as it is read
            return True
        with open_media(dest, key) as container:
            if key != layout.mask:
                return bool(container.streams.audio)
            crcs = [zlib.crc32(packet) for packet in demux(container, container.streams.video[:1])]
        ledger = read_ledger(dest, layout.ledger)
        return crcs == ledger.rows["mask_crc"].to_pylist() if ledger else len(crcs) == frames
    except (ReelwrightError, av.FFmpegError):
        return False
