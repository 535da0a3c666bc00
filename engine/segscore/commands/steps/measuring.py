"""What `distance` and `classes` share: their keys, opened into words and a way to compare them."""

import hashlib
import logging
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from segscore.commands.steps import inputs, lexicons
from segscore.commands.steps.guessing import JobWords
from segscore.corpora.layouts import read_corpus
from segscore.distance.measures import Measure, edit_measure, ignores_stress, phonemic_measure
from segscore.errors import InputError
from segscore.formats.costs import Costs, read_costs
from segscore.lexicons.lexicon import Lexicon
from segscore.models.model import Model
from segscore.models.storage import model_hash
from segscore.records.utterances import Utterance
from segscore.runtime.folders import Digests
from segscore.runtime.options.config import Config
from segscore.settings.distances import Measuring
from segscore.settings.jobs import Sharding
from segscore.settings.runtime import Reading, Runtime

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """With method=acoustic, `measure` serves only to average the models of classes."""

    method: str
    lexicon: Lexicon
    queries: Lexicon | None
    missing: lexicons.Missing
    measure: Measure
    model: Model | None
    utterances: list[Utterance]
    costs: Costs | None
    reading: Reading
    convert: Callable[[Lexicon], Lexicon]  # into the phones that are compared
    words: JobWords

    @property
    def known(self) -> list[Callable[[], Lexicon]]:
        """Where a query is looked up."""
        return lexicons.known_words(self.model, self.reading, self.lexicon)

    def digests(self, config: Config) -> Digests:
        for key, lexicon, words in (
            ("lexicon", self.lexicon, self.measure.words),
            ("queries", self.queries, self.measure.queries),
        ):
            if lexicon and words:
                names = ascii((list(lexicon.entries), self.missing, self.measure.symbols)).encode()
                yield key, _digest([names, words.symbols, words.starts, words.firsts])
        if self.method == "edit":
            yield "costs", _digest(self.measure.weights.arrays)
        elif self.model:
            yield "model", model_hash(self.model)
        if self.utterances:
            yield from inputs.digests(config, corpus=self.utterances)


def open_vocabulary(config: Config) -> Vocabulary:
    settings, reading = config.pick(Measuring), config.pick(Reading)
    inputs.require_runtime(config.pick(Runtime), config.pick(Sharding))
    method = _method(config, settings)
    model = inputs.open_model(config["model"]) if settings.model else None
    costs = None
    if settings.costs and method == "edit":
        costs = read_costs(settings.costs, reading.encoding)
    if model and method == "phonemic" and not model.sources:
        raise InputError("this model has no phonemic sources: use method=edit or method=acoustic")
    words = JobWords(config)
    if config["extra_lexicon"]:
        extra = lexicons.open_lexicon(config["extra_lexicon"], reading)
        words.extra = _fitting(model, settings, costs, extra, reading)(extra)[0]
    given = config["lexicon"] and (
        lexicons.listed_words(config["lexicon"], model, reading, None, words)
        or lexicons.open_lexicon(config["lexicon"], reading)
    )
    fit = _fitting(model, settings, costs, given, reading)
    (lexicon, missing), queries = fit(given), None
    if corrected := {w: v for w, v in words.extra.entries.items() if lexicon.find(w)}:
        lexicon = lexicon.overlaid(Lexicon(corrected))
    if listed := config.values.get("queries"):
        queries = lexicons.listed_words(listed, model, reading, lexicon, words)
        if queries is None:
            queries, lacking = fit(lexicons.open_lexicon(listed, reading))
            missing = missing | lacking
    if config["lexicon"] not in words.lists:  # a list says which words are compared
        lexicon = _with_new_words(lexicon, words.extra, queries)
    if not lexicon.entries or (queries and not queries.entries):
        raise InputError("the lexicon has no words")
    if model and model.sources and method != "edit":
        measure = phonemic_measure(model.sources, lexicon, queries)
    else:
        measure = edit_measure(costs, lexicon, queries)
    utterances = read_corpus(config["corpus"], reading) if method == "acoustic" else []

    def convert(words: Lexicon) -> Lexicon:
        return (model.fit_lexicon(words) if model else fit(words))[0]

    inputs_read = measure, model, utterances, costs, reading
    return Vocabulary(method, lexicon, queries, missing, *inputs_read, convert, words)


def _with_new_words(lexicon: Lexicon, extra: Lexicon, queries: Lexicon | None) -> Lexicon:
    """The corrected guesses of queries must not join the words that they are compared with."""
    names = queries.entries if queries else ()
    asked = {extra.find(word) for name in names for word in (name, *name.split("_"))}
    new = {w: v for w, v in extra.entries.items() if w not in asked and not lexicon.find(w)}
    return Lexicon(lexicon.entries | new) if new else lexicon


def _method(config: Config, settings: Measuring) -> str:
    """The method that the keys mean. A sweep of methods gives every point all the inputs."""
    usual = "phonemic" if settings.model and not settings.costs else "edit"
    method = settings.method or ("acoustic" if settings.corpus else usual)
    if not settings.model and not settings.lexicon:
        example = f"segscore {config.name} {config.command.example}"
        raise InputError(f"{config.name} needs model= or lexicon=. For example: {example}")
    if method != "edit" and not settings.model:
        raise InputError(f"method={method} needs model=: a folder from train, or english")
    if method == "acoustic" and not settings.corpus:
        raise InputError("method=acoustic needs corpus=: recordings of single words")
    if method == "acoustic" and config.values.get("queries"):
        raise InputError("method=acoustic takes no queries=: its rows are the recorded words")
    for key, user in ("corpus", "acoustic"), ("costs", "edit"):
        if config[key] and method != user:
            logger.warning("%s is not used: it is for method=%s", key, user)
    return method


def _fitting(
    model: Model | None, settings: Measuring, costs: Costs | None, first: Lexicon, reading: Reading
) -> Callable[[Lexicon], tuple[Lexicon, lexicons.Missing]]:
    """What puts a lexicon into the phones that are compared: the same for both word lists."""
    if model:
        return lambda lexicon: lexicons.fit_lexicon(model, lexicon, reading)
    plain = not settings.stress or (costs and ignores_stress(costs, first.in_units(settings.units)))

    def convert(lexicon: Lexicon) -> tuple[Lexicon, lexicons.Missing]:
        lexicon = lexicon.in_units(settings.units)
        return lexicon.without_stress() if plain else lexicon, {}

    return convert


def _digest(parts: Iterable[bytes | np.ndarray]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part if isinstance(part, bytes) else part.tobytes())
    return digest.hexdigest()
