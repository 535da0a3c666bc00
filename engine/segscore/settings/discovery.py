"""Settings of discovery. Each level searches its own parameters within these bounds."""

from dataclasses import dataclass
from pathlib import Path

from segscore.settings.features import FeatureSettings
from segscore.settings.fields import Settings, setting


@dataclass(frozen=True, kw_only=True)
class NewWords(Settings):
    model: Path | None = setting(None, "a discovered model: only spell the words that it lacks")


@dataclass(frozen=True, kw_only=True)
class Discovery(FeatureSettings):
    subphones: int = setting(256, "most subphonetic units (Level I)", least=2, most=1024)
    phones: int = setting(192, "most phones (Level II)", least=2, most=1024)
    phonemes: int = setting(30, "most phonemes (Level III)", least=2, most=1024)
    trajectories: int = setting(8, "most trajectories of a subphonetic unit", least=1, most=256)
    feedback: int = setting(
        0, "times that Levels II and III remake Level I's metric", least=0, most=10
    )
    seed: int = setting(0, "the same seed gives the same model", least=0)
