"""Which published film a source is. Content decides; a source is read only where listings leave a doubt."""

from contextlib import suppress

from reelwright.errors import FilmError
from reelwright.job.discovery.catalogue import Catalogue, Summary
from reelwright.job.records.fixity import hash_source, sample_hash
from reelwright.job.records.sources import address, same_place, untouched
from reelwright.media import FilmSource


def masters_of(source: FilmSource, usual_name: str, format: str, catalogue: Catalogue, may_read: bool) -> list[Summary]:
    """The masters that were made from the same content, from the oldest on."""
    sha256 = catalogue.checksum(source)
    with suppress(FilmError):  # it is met again when the name is asked for
        usual = catalogue.summary(usual_name)
        # The common case, which needs no look at the other films.
        plain = usual and (usual.kind, usual.format, usual.home) == ("master", format, None)
        if usual and plain and _is_of(usual, source, sha256) and same_place(usual.source.url, address(source)):
            return [usual]
    alike = catalogue.masters_of_size(source.size)
    sha256 = sha256 or next((master.source.sha256 for master in alike if _is_of(master, source, None)), None)
    if alike and may_read and not sha256 and {None, sample_hash(source)} & {master.source.sample for master in alike}:
        catalogue.note_checksum(source, sha256 := hash_source(source))
    return [master for master in alike if master.source.sha256 == sha256]


def _is_of(master: Summary, source: FilmSource, sha256: str | None) -> bool:
    return master.source.sha256 == sha256 if sha256 else untouched(source, master.source, master.published)
