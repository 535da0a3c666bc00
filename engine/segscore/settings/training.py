"""Settings of training."""

from dataclasses import dataclass

from segscore.settings.features import FrontEnd
from segscore.settings.fields import setting

FAMILIES = ("stm", "microphoneme", "discrete", "diphone", "word")


@dataclass(frozen=True, kw_only=True)
class Training(FrontEnd):
    family: str = setting("stm", "kind of model", choices=FAMILIES)
    units: str = setting("phones", "how lexicon symbols become phones", choices=("phones", "pinyin"))
    seed: int = setting(0, "the same seed gives the same model", least=0)
