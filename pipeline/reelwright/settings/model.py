"""Every setting of a run."""

from reelwright.media.output import OutputSettings
from reelwright.settings.cluster import ClusterSettings
from reelwright.shots.shot import ScanSettings
from reelwright.stages.order import StageSettings
from reelwright.store.settings import StorageSettings


class Settings(StageSettings):
    scan: ScanSettings = ScanSettings()
    output: OutputSettings = OutputSettings()
    storage: StorageSettings = StorageSettings()
    cluster: ClusterSettings = ClusterSettings()
