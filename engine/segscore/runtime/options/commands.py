"""The commands and their keys. Light enough for `--help`: no torch, NumPy or Hydra."""

import functools
import importlib
from collections.abc import Container, Mapping
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from segscore.errors import InputError, suggestion
from segscore.settings.assessment import Assessing, Rating
from segscore.settings.discovery import Discovery, NewWords
from segscore.settings.distances import Clustering, Listing, Measuring, Weighing
from segscore.settings.fields import Settings
from segscore.settings.jobs import (
    Caching,
    Evaluation,
    Language,
    Network,
    OpenVocabulary,
    Output,
    Pronouncing,
    Ranking,
    ReportInputs,
    SavedScores,
    SearchInputs,
    Sharding,
    Speech,
    Subtitling,
    TrainInputs,
    Transcripts,
)
from segscore.settings.keys import Key, collect_keys, suggest_key
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.search import Aligning, Decoding, Timing
from segscore.settings.spotting import Spotting
from segscore.settings.training import Training

Groups = tuple[type[Settings], ...]

# These say where and how a job runs, not what it computes, so they may change on resuming.
CIRCUMSTANCES: Groups = (Output, Caching, Sharding, Runtime, Ranking)
_EVERY_JOB: Groups = (Output, Runtime, Ranking)
_SEARCH: Groups = (SearchInputs, Pronouncing, SavedScores, Network)
_EVALUATION: Groups = (Evaluation, Language, Decoding)


@dataclass(frozen=True)
class Command:
    """A job and its keys. `commands/<name>.py` has its `run(config)` and `summary(metrics)`."""

    name: str
    purpose: str
    example: str
    groups: Groups
    required: tuple[str, ...] = ()
    needs_out: bool = True  # if not, nothing is kept unless `out` is given
    takes_any_key: bool = False

    @functools.cached_property
    def own_keys(self) -> Mapping[str, Key]:
        return collect_keys((*self.groups, *_EVERY_JOB))

    @functools.cached_property
    def keys(self) -> Mapping[str, Key]:
        keys = dict(self.own_keys)
        for other in COMMANDS.values() if self.takes_any_key else ():
            keys |= {name: key for name, key in other.own_keys.items() if name not in keys}
        return keys

    @property
    def input_keys(self) -> list[Key]:
        return [k for k in self.keys.values() if k.kind is Path and k.group not in CIRCUMSTANCES]

    def key(self, name: str, file: str | None = None) -> Key:
        """Return the key of this name, or refuse it as a mistake in `file`."""
        if name in self.keys:
            return self.keys[name]
        hint = suggest_key(name, self.keys)
        if owners := [other.name for other in COMMANDS.values() if name in other.own_keys]:
            hint = f" It is a key of {' and '.join(owners)}.{hint}"
        hint = hint or f" `segscore {self.name} --help` lists them."
        raise InputError(f"{self.name} has no key '{name}'.{hint}", file)

    def require(self, given: Container[str]) -> None:
        """Refuse the job unless the keys that it needs are among those `given`."""
        needed = (key for key in self.required if key != "model" or "tokens" not in given)
        if missing := " and ".join(f"{key}=" for key in needed if key not in given):
            example = f"segscore {self.name} {self.example}"
            raise InputError(f"{self.name} needs {missing}. For example: {example}")

    def module(self) -> ModuleType:
        return importlib.import_module(f"segscore.commands.{self.name}")


_COMMANDS = (
    Command(
        "train",
        "train a model from recordings and their transcripts",
        "corpus=data/train lexicon=words.dic out=model",
        (TrainInputs, Pronouncing, Transcripts, Training, *_EVALUATION, Reading, Caching, Sharding),
        required=("corpus",),
    ),
    Command(
        "decode",
        "turn a corpus into text",
        "model=model corpus=data/test lm=words.arpa out=decoded",
        (
            *_SEARCH,
            Language,
            OpenVocabulary,
            Decoding,
            Timing,
            Subtitling,
            Reading,
            Caching,
            Sharding,
        ),
        required=("model", "corpus"),
    ),
    Command(
        "align",
        "find the time of each word and phone of the transcripts",
        "model=english corpus=recordings lexicon=cmudict out=aligned",
        (*_SEARCH, Transcripts, Aligning, Subtitling, Reading, Caching, Sharding),
        required=("model", "corpus"),
    ),
    Command(
        "spot",
        "find where words and phrases are spoken",
        "model=english corpus=recordings terms=names.txt out=found",
        (*_SEARCH, Spotting, Language, Reading, Caching, Sharding),
        required=("model", "corpus", "terms"),
    ),
    Command(
        "assess",
        "score how well each phone, word and sentence was pronounced",
        "model=english corpus=recordings out=assessed",
        (*_SEARCH, Transcripts, Assessing, Rating, Reading, Caching, Sharding),
        required=("model", "corpus"),
    ),
    Command(
        "distance",
        "measure how alike every two words sound",
        "model=english lexicon=cmudict top=20 out=near",
        (Measuring, Weighing, Pronouncing, Listing, Reading, Caching, Sharding),
    ),
    Command(
        "classes",
        "group the words that sound alike",
        "distances=near out=classes",
        (Clustering, Measuring, Pronouncing, Reading, Caching, Sharding),
    ),
    Command(
        "discover",
        "learn units and a lexicon from recordings of words",
        "corpus=data/train out=model",
        (Speech, NewWords, Discovery, *_EVALUATION, Reading, Caching),
        required=("corpus",),
    ),
    Command(
        "report",
        "write one HTML page about a finished job or sweep",
        "run=decoded",
        (ReportInputs, Reading),
        required=("run",),
        needs_out=False,
    ),
    Command(
        "check",
        "list the problems of any job's inputs, before the job",
        "corpus=data/train lexicon=words.dic",
        (SearchInputs, Pronouncing, Language, Reading),
        needs_out=False,
        takes_any_key=True,
    ),
    Command("demo", "train, decode, align and report on a small synthetic corpus", "", ()),
    Command("doctor", "check what this machine can run", "", (), needs_out=False),
)
COMMANDS = {command.name: command for command in _COMMANDS}


def find_command(name: str) -> Command:
    """Return the command of this name, or refuse the name."""
    if name not in COMMANDS:
        meant = "decode" if name in ("transcribe", "recognise", "recognize") else name
        hint = suggestion(meant, COMMANDS) or f" The commands are {', '.join(COMMANDS)}."
        raise InputError(f"there is no command '{name}'.{hint}")
    return COMMANDS[name]
