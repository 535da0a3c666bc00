"""Settings of the search for spoken terms."""

from dataclasses import dataclass
from pathlib import Path

from segscore.settings.fields import Settings, setting


@dataclass(frozen=True, kw_only=True)
class Spotting(Settings):
    terms: Path | None = setting(None, "words and phrases to find, one to a line")
    threshold: float = setting(0.4, "least confidence of a hit", least=0.01, most=1)
    adapt: bool = setting(False, "adapt to each speaker before the terms are looked for")
