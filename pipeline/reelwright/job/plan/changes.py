"""In words, what a run does to an output that is published already."""

from collections.abc import Collection, Iterable

from reelwright.job.plan.output import Plan
from reelwright.store.manifest import Manifest, ShotRecord

NAMED_SHOTS = 10


def replacement(earlier: Manifest, plan: Plan) -> str | None:
    """None if every pixel stays, in the same format."""
    if earlier.source.sha256 != plan.original.sha256:
        return other_film(earlier)
    if earlier.video.format != plan.output.kind:
        return f"{earlier.film}, which was {earlier.video.format}"
    still_undone = {shot.frames for shot in plan.shots if shot.undone}
    staying = {
        shot.key for shot in earlier.shots if shot.undone and shot.frames in still_undone and plan.kind == "master"
    }
    if changed := changed_shots(earlier, staying | {shot.key for shot in plan.shots}):
        return changed
    boxes = len({*earlier.boxes} ^ {*plan.boxes}) if plan.kind == "master" else 0
    return f"{boxes} {'box' if boxes == 1 else 'boxes'} in {earlier.film}" if boxes else None


def other_film(earlier: Manifest) -> str:
    lapse = earlier.boxes or any(shot.undone for shot in earlier.shots)
    return f"{earlier.film}, which was of another film{' (what was undone in it lapses)' if lapse else ''}"


def changed_shots(earlier: Manifest, staying: Collection[str]) -> str | None:
    numbers = [number for number, shot in enumerate(earlier.shots) if shot.key not in staying]
    if len(numbers) == len(earlier.shots):
        return f"all of {earlier.film}"
    return f"{named_shots(numbers)} of {earlier.film}" if numbers else None


def held_notice(shots: Iterable[ShotRecord]) -> list[str]:
    numbers = [number for number, shot in enumerate(shots) if shot.held]
    if not numbers:
        return []
    return [f"kept as accepted: {named_shots(numbers)}; give --replace to apply these settings there too"]


def mixture_notice(plan: Plan) -> list[str]:
    """For a master whose new frames come from another release or device than those that it keeps."""
    ways = {f"method {method.version} on {method.device}" for method in plan.methods.values()}
    ways |= {"an earlier release" for shot in plan.shots if not shot.method and not shot.undone}
    if len(ways) < 2:
        return []
    return [f"its frames now come from {' and from '.join(sorted(ways))}; give --replace to make all of them anew"]


def named_shots(numbers: list[int]) -> str:
    more = f" and {len(numbers) - NAMED_SHOTS:,} more" if len(numbers) > NAMED_SHOTS else ""
    return f"shot{'s' if len(numbers) > 1 else ''} {', '.join(map(str, numbers[:NAMED_SHOTS]))}{more}"
