"""Settings of the assessment of pronunciation."""

from dataclasses import dataclass
from pathlib import Path

from segscore.errors import InputError
from segscore.settings.fields import Settings, setting

NEW_FIT, NO_FIT = Path("new"), Path("none")


@dataclass(frozen=True, kw_only=True)
class Assessing(Settings):
    fit: Path | None = setting(
        None, "fit to people's scores: a file, none, or new to make one; by default the shipped one"
    )
    encoder: str | None = setting(
        None, "pretrained network that also listens, such as openai/whisper-base"
    )
    layer: int | None = setting(
        None, "for fit=new, the encoder's hidden layer; by default two thirds up", least=0
    )
    strict: bool = setting(False, "give every word time, even if the audio has no room for it")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.layer is not None and not (self.encoder and self.fit == NEW_FIT):
            raise InputError("layer= needs encoder= and fit=new: a fit has its own layer")
        if self.encoder and self.fit == NO_FIT:
            raise InputError("encoder= cannot be used with fit=none: only a fit can read it")


@dataclass(frozen=True, kw_only=True)
class Rating(Settings):
    scores: Path | None = setting(
        None, "table of people's scores of phones, to compare with or for fit=new"
    )
