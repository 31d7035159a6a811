"""Reads a manifest of format 1 as one of today's. Its file stays as it is until the film is published again."""

from functools import cache

from reelwright.job.plan.method import request_of
from reelwright.job.plan.recipe import Recipe, recorded_film_settings, settings_of
from reelwright.job.records.decisions import Decisions, shot_fingerprints
from reelwright.store.base import Store
from reelwright.store.layout import Layout
from reelwright.store.manifest import Manifest


def load_manifest(dest: Store, film: str) -> tuple[Manifest, str] | None:
    """The manifest and its version in the store."""
    found = Manifest.load(dest, Layout(film).manifest)
    if not found or found[0].format_version > 1:
        return found
    manifest, known = upgraded(found[0]), shot_fingerprints(dest, found[0])
    shots = tuple(shot.model_copy(update={"fingerprint": known.get(shot.key)}) for shot in manifest.shots)
    return manifest.model_copy(update={"shots": shots}), found[1]


def upgraded(manifest: Manifest) -> Manifest:
    """Its hashes mixed the release's method with the user's request, so the request is hashed again by itself."""
    if manifest.format_version > 1:
        return manifest
    settings = settings_of(manifest)
    film = recorded_film_settings(manifest, settings)
    request = cache(lambda chosen: request_of(manifest.kind, chosen, manifest.weights.items()))
    recipe = Recipe.of(film, manifest.film_file, manifest.frame_rate_option, Decisions.applied_in(manifest), request)
    changes = {
        "format_version": Manifest.NEWEST,
        "settings": settings.model_dump(mode="json", exclude={"cluster"}),
        "recipe": recipe.keys["master"] if manifest.kind == "master" else recipe.requests[None],
        "shots": tuple(
            shot.model_copy(update={"request": recipe.shot_request(shot.frames)}) for shot in manifest.shots
        ),
    }
    return manifest.model_copy(update=changes)
