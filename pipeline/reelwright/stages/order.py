"""The one list that orders the stages, and the config table of each."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from reelwright.enhance.settings import EnhanceSettings, stages_for
from reelwright.motion.stage import Motion, MotionSettings
from reelwright.restoration.dirt.settings import DirtSettings
from reelwright.restoration.dirt.stage import Dirt
from reelwright.restoration.flicker.local import LocalFlicker
from reelwright.restoration.flicker.mains import MainsFlicker
from reelwright.restoration.flicker.profiles import ProfileFlicker, ProfileSettings
from reelwright.restoration.flicker.settings import FlickerSettings
from reelwright.restoration.flicker.stage import Flicker
from reelwright.restoration.paper import Paper, PaperSettings
from reelwright.restoration.scratches.stage import Scratches, ScratchSettings
from reelwright.restoration.splices import Splices
from reelwright.restoration.weave.stage import Weave, WeaveSettings
from reelwright.section import Section
from reelwright.stages.stage import Stage
from reelwright.viewing.look import Look
from reelwright.viewing.stages import Grade
from reelwright.viewing.view import View


class AccessSettings(Section):
    """The viewing copy, which is made from the master."""

    enabled: bool = False
    """Also write an H.264 copy that plays in a browser."""
    steady: bool = True
    """Remove gate weave from the copy."""
    denoise: bool = True
    """Remove grain and noise from the copy."""
    restore_colour: bool = False
    """Bring back the dyes of a faded print in the copy, with one correction for the whole film."""
    lut: Path | None = None
    """A .cube file from the master's values to Rec. 709, in place of the built-in curve for log scans."""


class StageSettings(Section):
    motion: MotionSettings = MotionSettings()
    flicker: FlickerSettings = FlickerSettings()
    profiles: ProfileSettings = ProfileSettings()
    paper: PaperSettings = PaperSettings()
    scratches: ScratchSettings = ScratchSettings()
    dirt: DirtSettings = DirtSettings()
    weave: WeaveSettings = WeaveSettings()
    access: AccessSettings = AccessSettings()
    enhance: EnhanceSettings = EnhanceSettings()


def master_stages(settings: StageSettings) -> list[Stage]:
    following_motion = _chosen(
        (settings.paper.enabled, Paper(settings.paper, settings.motion)),
        (settings.flicker.strength > 0, _flicker_stage(settings)),
        (settings.scratches.enabled or settings.dirt.strength > 0, Splices()),
        # Before dirt, which would nibble at a line that moves against the scene.
        (settings.scratches.enabled, Scratches()),
        (settings.dirt.strength > 0, Dirt(settings.dirt)),
    )
    motion = _chosen((bool(following_motion), Motion(settings.motion)))
    return motion + following_motion + _chosen((settings.weave.enabled, Weave(settings.weave)))


def access_stages(settings: StageSettings, view: View | None = None) -> list[Stage]:
    """From the master to the viewing copy. Without the shot's `view`, only those that the settings decide."""
    access = settings.access
    if not access.enabled:
        return []
    steady = access.steady and not settings.weave.enabled
    grade = Grade(view.look, view.luma_weights) if view else Grade(Look(lut=str(access.lut or "")))
    return [
        *(view.opening_stages(steady) if view else []),
        *stages_for(EnhanceSettings(deinterlace=True)),
        *_chosen((not grade.look.is_plain, grade), (steady, Weave(settings.weave))),
        *stages_for(EnhanceSettings(denoise=access.denoise)),
        *(view.closing_stages() if view else []),
    ]


def enhance_stages(settings: StageSettings) -> list[Stage]:
    """From the master to the enhanced copy."""
    return stages_for(settings.enhance)


@dataclass(frozen=True)
class Computation:
    """What pixels depend on, beside the settings and the weights."""

    device: str
    flow: str | None
    precision: str


def computation(stages: Sequence[Stage], device_kind: str) -> Computation:
    flow = next((stage.backend_name for stage in stages if isinstance(stage, Motion)), None)
    # cuDNN's own choice, which rounds the convolutions' inputs to ten bits.
    return Computation(device_kind, flow, "float32, tf32 convolutions" if device_kind == "cuda" else "float32")


def _chosen(*choices: tuple[bool, Stage]) -> list[Stage]:
    return [stage for chosen, stage in choices if chosen]


def _flicker_stage(settings: StageSettings) -> Stage:
    flicker = settings.flicker
    match flicker.method:
        case "lfista":
            return Flicker(flicker.strength, flicker.window, flicker.weights)
        case "profiles":
            return ProfileFlicker(flicker.strength, settings.profiles)
        case "local":
            return LocalFlicker(flicker.strength, settings.motion)
        case "mains":
            return MainsFlicker(flicker.strength, settings.motion)
