"""Settings of discovery. Each level searches its own parameters within these bounds."""

from dataclasses import dataclass

from segscore.settings.features import FeatureSettings
from segscore.settings.fields import setting


@dataclass(frozen=True, kw_only=True)
class Discovery(FeatureSettings):
    subphones: int = setting(256, "most subphonetic units (Level I)", least=2, most=1024)
    phones: int = setting(192, "most phones (Level II)", least=2, most=1024)
    phonemes: int = setting(30, "most phonemes (Level III)", least=2, most=1024)
    trajectories: int = setting(8, "most trajectories of a subphonetic unit", least=1, most=256)
    seed: int = setting(0, "the same seed gives the same model", least=0)
