"""Settings of word distances and word classes."""

from dataclasses import dataclass
from pathlib import Path

from segscore.errors import InputError
from segscore.settings.fields import Settings, setting
from segscore.settings.training import UNIT_SCHEMES

METHODS = ("phonemic", "acoustic", "edit", "listener")


@dataclass(frozen=True, kw_only=True)
class Measuring(Settings):
    """Which words are compared, and how."""

    model: Path | None = setting(None, "model folder, or english; method=edit needs none")
    lexicon: Path | None = setting(None, "a file, a word list, or cmudict; by default the model's")
    method: str | None = setting(
        None,
        "by default acoustic with corpus, edit with costs or without a model, "
        "listener with lm and an English model, else phonemic",
        choices=METHODS,
    )
    corpus: Path | None = setting(None, "recordings of single words, for method=acoustic")
    costs: Path | None = setting(None, "table of edit costs, for method=edit; by default all 1")
    units: str = setting(
        "phones", "how lexicon symbols become phones, without a model", choices=UNIT_SCHEMES
    )
    stress: bool = setting(True, "tell AH0 from AH1, unless the model or costs do not")
    symmetric: bool = setting(False, "the mean of both directions, which classes always uses")
    guesses: int = setting(3, "most pronunciations guessed for an unknown name", least=1, most=16)


@dataclass(frozen=True, kw_only=True)
class Weighing(Settings):
    """What counts beside the distance in sound."""

    similarity: bool = setting(False, "rank by a similarity from 0 to 1, fair to long names")
    spelling: float | None = setting(
        None, "the share of that similarity that goes to how alike names look", least=0, most=1
    )
    lm: Path | None = setting(None, "language model; a word that it finds rare is farther away")
    rarity: float | None = setting(
        None, "weight of a word's rarity; by default 1, or 0.3 with method=edit", least=0, most=100
    )

    @property
    def by_similarity(self) -> bool:
        return self.similarity or self.spelling is not None


@dataclass(frozen=True, kw_only=True)
class Listing(Settings):
    """Which distances are written."""

    queries: Path | None = setting(None, "second lexicon or word list, scored against the first")
    top: int | None = setting(
        None, "write each word's nearest neighbours, this many, in place of the matrix", least=1
    )
    within: float | None = setting(
        None, "write the pairs that are nearer than this, in place of the matrix"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.within is not None and self.within <= 0:
            cause = f"within={self.within:g} would list nothing: it keeps the pairs that are nearer"
            raise InputError(f"{cause} than that. For homophones, give within=1e-9.")


@dataclass(frozen=True, kw_only=True)
class Clustering(Settings):
    distances: Path | None = setting(None, "folder of a distance run, in place of its keys")
    alpha: float = setting(0.25, "cut edges this many deviations above their neighbours", least=0)
    beta: float = setting(1.2, "cut edges this many times their neighbours' mean", least=0)
    depth: int = setting(2, "steps along the tree that make a neighbourhood", least=1, most=100)
    overlap: int = setting(0, "other classes that each word joins too", least=0, most=100)
    top: int = setting(
        16, "most neighbours kept for a word; the tree is exact with any", least=1, most=1000
    )
