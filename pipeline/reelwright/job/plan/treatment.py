"""What is done to one shot."""

from dataclasses import astuple, dataclass

from reelwright.errors import StoreError
from reelwright.job.plan.method import STAGES, settle_method
from reelwright.motion.stage import Motion
from reelwright.motion.warp import Size
from reelwright.quality.gauge import Gauge
from reelwright.restoration.weave.perforations import Perforations
from reelwright.settings import Settings
from reelwright.shots.shot import Area, Protected
from reelwright.stages.order import access_stages
from reelwright.stages.stage import Stage
from reelwright.store.manifest import Kind, MethodRecord
from reelwright.viewing.view import View


@dataclass(frozen=True)
class Treatment:
    kind: Kind
    settings: Settings
    frames: range
    protected: tuple[Protected, ...] = ()
    undone: bool = False
    method: MethodRecord | None = None
    """As it was settled when the film was planned."""
    view: View | None = None
    """For an access copy."""
    overscan: tuple[Area, Size] | None = None
    """For the master of a scan that shows perforations: the picture area, and the frame's size."""

    def stages(self) -> list[Stage]:
        stages = access_stages(self.settings, self.view) if self.view else STAGES[self.kind](self.settings)
        if self.kind != "master":
            return stages
        if self.overscan and self.settings.weave.enabled:
            stages = [Perforations(astuple(self.overscan[0]), self.overscan[1], cropped=True), *stages]
        # An undone shot is only measured. With motion, its figures stay comparable with the others'.
        return [*(stage for stage in stages if not self.undone or isinstance(stage, Motion)), Gauge()]

    def confirm_method(self, device: str) -> None:
        """Training may write over a weights file in mid-run, and one node may differ from the rest."""
        if not self.method:
            return
        here = settle_method(self.kind, self.settings, "cpu" if device == "cpu" else "cuda")
        if changed := here.weights.items() - self.method.weights.items():
            raise StoreError(
                f"{min(changed)[0]}: these weights have changed since the run began, or differ between machines; "
                "make them the same everywhere and run again"
            )
        for name, planned in self.method:
            if getattr(here, name) != planned:
                raise StoreError(
                    f"a worker has the {name} {getattr(here, name)}, but the film was planned with {planned}; "
                    "give every worker the same kind of device and the same Reelwright"
                )
