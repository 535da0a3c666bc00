"""Settings of the jobs themselves: what they read, where they write, how they are divided."""

from dataclasses import dataclass
from pathlib import Path

from segscore.errors import InputError
from segscore.settings.fields import Settings, setting

DEFAULT_GRAMMAR_DEPTH = 3

_LM_ORDER = 3


@dataclass(frozen=True, kw_only=True)
class Output(Settings):
    out: Path | None = setting(None, "folder to write; by default a new one under outputs/")
    overwrite: bool = setting(False, "replace an earlier job's results; edited ones are kept aside")


@dataclass(frozen=True, kw_only=True)
class Caching(Settings):
    cache: Path | None = setting(None, "folder that keeps features and trained models for reuse")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cache and self.cache.is_file():
            raise InputError("cache must be a folder, but this is a file", self.cache)


@dataclass(frozen=True, kw_only=True)
class Sharding(Settings):
    shards: int = setting(1, "processes to divide the work among", least=1, most=10_000)
    cluster: str = setting("local", "where shards run", choices=("local", "slurm"))
    sbatch: str | None = setting(None, 'options for cluster=slurm: "-p gpu --gpus=1 --time 90"')
    retries: int = setting(3, "times that a lost shard is run again", least=0)


@dataclass(frozen=True, kw_only=True)
class Ranking(Settings):
    metric: str | None = setting(None, "what a sweep ranks by; by default the error rate")
    maximise: bool = setting(False, "rank the largest value of metric first")


@dataclass(frozen=True, kw_only=True)
class Language(Settings):
    """What may be said: at most one of these."""

    lm: Path | None = setting(None, "language model: ARPA, plain or gzipped, or KenLM's binary")
    lm_text: Path | None = setting(None, "plain text from which to estimate a language model")
    lm_order: int = setting(_LM_ORDER, "the n-gram order of that estimate", least=1, most=32)
    grammar: Path | None = setting(None, "JSGF grammar")
    isolated: bool = setting(False, "each utterance is one word of the lexicon")
    rule: str | None = setting(None, "the grammar's rule to start from; by default all public ones")
    grammar_depth: int = setting(
        DEFAULT_GRAMMAR_DEPTH,
        "times that a rule may lie within itself; 0 refuses that",
        least=0,
        most=100,
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.given) > 1:
            raise InputError(f"{' and '.join(self.given)} cannot be used together: give one")
        if self.rule and not self.grammar:
            raise InputError("rule= needs grammar=")
        if self.lm_order != _LM_ORDER and not self.lm_text:
            raise InputError("lm_order= needs lm_text=: a ready model has its own order")

    @property
    def given(self) -> list[str]:
        return [name for name in ("lm", "lm_text", "grammar", "isolated") if getattr(self, name)]


@dataclass(frozen=True, kw_only=True)
class Speech(Settings):
    corpus: Path | None = setting(
        None, "Kaldi directory, Sphinx layout, folder of audio, manifest or one audio file"
    )


@dataclass(frozen=True, kw_only=True)
class TrainInputs(Speech):
    lexicon: Path | None = setting(None, "pronunciations: a file, or cmudict")
    init: Path | None = setting(None, "model to adapt to the corpus: a folder, or english")


@dataclass(frozen=True, kw_only=True)
class ModelInputs(Settings):
    model: Path | None = setting(None, "model folder, english, or a CTC network's hub name")
    lexicon: Path | None = setting(None, "a file, or cmudict; by default the model's")


@dataclass(frozen=True, kw_only=True)
class SearchInputs(ModelInputs, Speech):
    """The speech of a decode or an alignment, and what it is searched with."""


@dataclass(frozen=True, kw_only=True)
class Pronouncing(Settings):
    """For the words that the lexicon lacks."""

    extra_lexicon: Path | None = setting(None, "more pronunciations, which outrank the lexicon's")
    guess: bool = setting(True, "guess unknown words from their spelling, into guesses.txt")


@dataclass(frozen=True, kw_only=True)
class Transcripts(Settings):
    transcripts: str = setting(
        "auto", "what the transcripts are written in", choices=("auto", "words", "phones")
    )


@dataclass(frozen=True, kw_only=True)
class Subtitling(Settings):
    subtitles: str = setting(
        "auto",
        "subtitle files to write; auto is both if subtitles were aligned",
        choices=("auto", "srt", "vtt", "both", "none"),
    )


@dataclass(frozen=True, kw_only=True)
class SavedScores(Settings):
    tokens: Path | None = setting(None, "in place of model: the tokens of a corpus of CTC scores")
    score_shift_ms: float | None = setting(
        None, "step between those scores' frames; 20 unless tokens are subwords", least=1, most=1000
    )


@dataclass(frozen=True, kw_only=True)
class Network(Settings):
    """For a pretrained CTC network."""

    language: str | None = setting(None, "adapter of a network with many languages, e.g. fra")
    precision: str = setting(
        "auto",
        "of a CTC network's products; auto is int8 on a CPU and 16 bits on a GPU",
        choices=("auto", "float32", "bfloat16", "float16", "int8"),
    )


@dataclass(frozen=True, kw_only=True)
class OpenVocabulary(Settings):
    """Both numbers are natural logs of probability, as a language model's are."""

    hotwords: Path | None = setting(None, "words to favour, even if the LM lacks them")
    hotword_weight: float = setting(6.0, "added to their log probability", least=-100, most=100)
    oov_penalty: float = setting(
        2.0, "for CTC: cost of each character of a word that the LM lacks; inf forbids it", least=0
    )


@dataclass(frozen=True, kw_only=True)
class Evaluation(Settings):
    test: Path | None = setting(None, "corpus to decode with the new model, into out/test")
    test_lexicon: Path | None = setting(None, "lexicon for test; by default the model's")


@dataclass(frozen=True, kw_only=True)
class ReportInputs(Settings):
    run: Path | None = setting(None, "folder of a finished job or sweep")
    audio: bool = setting(True, "put clips of the recordings, and their spectrograms, in the page")
