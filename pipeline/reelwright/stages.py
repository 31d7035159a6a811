"""The one list that orders the stages, and the config table of each."""

from reelwright.motion.stage import Motion, MotionSettings
from reelwright.restoration.dirt.settings import DirtSettings
from reelwright.restoration.flicker.settings import FlickerSettings
from reelwright.restoration.flicker.stage import Flicker
from reelwright.restoration.local import LocalFlicker
from reelwright.restoration.paper import Paper, PaperSettings
from reelwright.section import Section
from reelwright.stage import Stage


class StageSettings(Section):
    motion: MotionSettings = MotionSettings()
    flicker: FlickerSettings = FlickerSettings()
    dirt: DirtSettings = DirtSettings()
    paper: PaperSettings = PaperSettings()


def master_stages(settings: StageSettings) -> list[Stage]:
    stages: list[Stage] = []
    if settings.paper.enabled:
        stages.append(Paper(settings.paper))
    if settings.flicker.strength:
        stages.append(_flicker_stage(settings))
    return [Motion(settings.motion), *stages] if stages else []


def access_stages(settings: StageSettings) -> list[Stage]:
    """From the master to the viewing copy."""
    return []


def enhance_stages(settings: StageSettings) -> list[Stage]:
    """From the master to the enhanced copy."""
    return []


def _flicker_stage(settings: StageSettings) -> Stage:
    flicker = settings.flicker
    match flicker.method:
        case "local":
            return LocalFlicker(flicker.strength)
        case _:
            return Flicker(flicker.strength, flicker.window, flicker.weights)
