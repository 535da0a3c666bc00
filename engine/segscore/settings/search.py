"""Settings of decoding and alignment."""

from dataclasses import dataclass
from pathlib import Path

from segscore.errors import InputError
from segscore.settings.fields import Settings, setting


@dataclass(frozen=True, kw_only=True)
class Scoring(Settings):
    """How a model scores segments, whatever is searched."""

    adapt: bool = setting(False, "search twice, adapting to each speaker in between")
    criterion: str = setting(
        "likelihood", "what a segment's score is", choices=("likelihood", "posterior")
    )
    duration_weight: float | None = setting(
        None, "weight of log P(duration); by default the model's", least=0, most=1e4
    )


@dataclass(frozen=True, kw_only=True)
class Decoding(Scoring):
    lm_weight: float | None = setting(
        None, "weight of LM and grammar scores; by default the model's", least=0, most=1e4
    )
    insertion_penalty: float | None = setting(
        None, "cost of each word; by default the model's", least=-1e4, most=1e4
    )
    beam: float | None = setting(
        None, "drop paths this far behind the best; by default the model's. inf is exact", least=1
    )
    max_active: int | None = setting(
        None, "most live states in a frame; by default the model's; 0 is all", least=0
    )
    exact: bool = setting(False, "prune nothing: the same as beam=inf")
    stride: int | None = setting(
        None,
        "frames between boundaries; by default the model's, for a first pass",
        least=1,
        most=4,
    )
    nbest: int = setting(1, "distinct word sequences to list", least=1, most=10_000)
    lattices: bool = setting(False, "write word lattices that Kaldi's tools read")
    confidence: bool = setting(True, "give each word a confidence")
    preselect: float | None = setting(
        None, "short list for isolated=true: a count of words, or a fraction below 1", least=0
    )
    classes: Path | None = setting(
        None, "for preselect: a run of classes, or its table; by default made once and cached"
    )

    def require_search(self, isolated: bool) -> None:
        """Refuse the keys that do not suit a search for `isolated` words, or for sentences."""
        if self.preselect and not isolated:
            raise InputError("preselect needs isolated=true")
        if self.lattices and isolated:
            cause = "lattices=true is for sentences: nbest= lists an isolated word's rivals"
            raise InputError(cause)
        if self.classes and not self.preselect:
            raise InputError("classes= needs preselect=")


@dataclass(frozen=True, kw_only=True)
class Timing(Settings):
    times: Path | None = setting(
        None, "model that times the words, or own; by default english, for a CTC network's English"
    )


@dataclass(frozen=True, kw_only=True)
class Aligning(Scoring):
    window: float = setting(30.0, "seconds of a long recording searched at a time", least=5)
    strict: bool = setting(False, "give every word time, even if the audio has no room for it")
