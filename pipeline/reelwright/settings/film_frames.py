"""What the files beside a film say of its frames, once the film's own numbering is known."""

from dataclasses import replace

from reelwright.numbering import Numbering
from reelwright.settings.film_file import FilmSettings, read_film_file


def counted(film: FilmSettings, film_file: str | None, edl: str | None, numbering: Numbering) -> FilmSettings:
    """Every frame counts from 0, and the cuts include the EDL's, but for those that the TOML file denies."""
    if film_file is not None:
        film = read_film_file(film_file.encode(), film.name, film.settings, numbering)
    if edl is None:
        return film
    from reelwright.edl import read_cuts  # few films need OpenTimelineIO loaded

    cuts = {*film.cuts, *read_cuts(edl, "the EDL beside it", numbering)} - {*film.not_cuts}
    return replace(film, cuts=tuple(sorted(cuts)))
