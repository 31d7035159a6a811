"""Every setting of a run."""

from reelwright.shots.shot import ScanSettings
from reelwright.stages import StageSettings
from reelwright.store.settings import StorageSettings


class Settings(StageSettings):
    scan: ScanSettings = ScanSettings()
    storage: StorageSettings = StorageSettings()
