"""What `distance` and `classes` share: their keys, opened into words and a way to compare them."""

import functools
import hashlib
import logging
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from segscore.distance.measures import Measure, edit_measure, ignores_stress, phonemic_measure
from segscore.errors import InputError
from segscore.formats.corpus import read_corpus
from segscore.formats.costs import Costs, read_costs
from segscore.formats.lexicon import Lexicon
from segscore.formats.text import excerpt, read_lines
from segscore.formats.utterances import Utterance
from segscore.jobs.options.config import Config
from segscore.jobs.steps import inputs
from segscore.models.model import Model
from segscore.models.storage import model_hash
from segscore.settings.distances import Measuring
from segscore.settings.runtime import Reading, Runtime

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """With method=acoustic, `measure` serves only to average the models of classes."""

    method: str
    lexicon: Lexicon
    queries: Lexicon | None
    missing: inputs.Missing
    measure: Measure
    model: Model | None
    utterances: list[Utterance]

    def digests(self, config: Config) -> dict[str, str]:
        found = {}
        for key, lexicon, words in (
            ("lexicon", self.lexicon, self.measure.words),
            ("queries", self.queries, self.measure.queries),
        ):
            if lexicon and words:
                names = ascii((list(lexicon.entries), self.missing, self.measure.symbols)).encode()
                found[key] = _digest([names, words.symbols, words.starts, words.firsts])
        if self.method == "edit":
            found["costs"] = _digest(self.measure.weights.arrays)
        elif self.model:
            found["model"] = model_hash(self.model)
        if self.utterances:
            reading = config.pick(Reading)
            found["corpus"] = inputs.corpus_digest(self.utterances, reading, config["threads"])
        return found


def open_vocabulary(config: Config) -> Vocabulary:
    settings, reading = config.pick(Measuring), config.pick(Reading)
    inputs.require_runtime(config.pick(Runtime))
    method = _method(config, settings)
    model = inputs.open_model(config["model"]) if settings.model else None
    costs = None
    if settings.costs and method == "edit":
        costs = read_costs(settings.costs, reading.encoding)
    if model and method == "phonemic" and not model.sources:
        raise InputError("this model has no phonemic sources: use method=edit or method=acoustic")
    # Where the words of a bare list are looked up. A model's own may be all of CMUdict.
    known = [functools.cache(lambda: inputs.fit_lexicon(model, None, reading)[0])] if model else []
    given = config["lexicon"] and (
        _word_list(config["lexicon"], known, reading)
        or inputs.open_lexicon(config["lexicon"], reading)
    )
    fit = _fitting(model, settings, costs, given, reading)
    (lexicon, missing), queries = fit(given), None
    if listed := config.values.get("queries"):
        queries = _word_list(listed, [lambda: lexicon, *known], reading)
        if queries is None:
            queries, lacking = fit(inputs.open_lexicon(listed, reading))
            missing = missing | lacking
    if not lexicon.entries or (queries and not queries.entries):
        raise InputError("the lexicon has no words")
    if model and model.sources and method != "edit":
        measure = phonemic_measure(model.sources, lexicon, queries)
    else:
        measure = edit_measure(costs, lexicon, queries)
    utterances = read_corpus(config["corpus"], reading) if method == "acoustic" else []
    return Vocabulary(method, lexicon, queries, missing, measure, model, utterances)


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
) -> Callable[[Lexicon], tuple[Lexicon, inputs.Missing]]:
    """What puts a lexicon into the phones that are compared: the same for both word lists."""
    if model:
        return lambda lexicon: inputs.fit_lexicon(model, lexicon, reading)
    plain = not settings.stress or (costs and ignores_stress(costs, first.in_units(settings.units)))

    def convert(lexicon: Lexicon) -> tuple[Lexicon, inputs.Missing]:
        lexicon = lexicon.in_units(settings.units)
        return lexicon.without_stress() if plain else lexicon, {}

    return convert


def _word_list(
    path: Path | Lexicon, known: Sequence[Callable[[], Lexicon]], reading: Reading
) -> Lexicon | None:
    """A file with one word on each line, as the first of `known` to have each says it."""
    if isinstance(path, Lexicon) or not path.is_absolute() or not known:  # relative: cmudict
        return None
    lines = []
    for line, text in read_lines(path, reading.encoding):
        if not text.startswith("# "):
            if len(re.split(r"[\s,;]", text.rstrip(",;"))) > 1:
                return None
            lines.append((line, text.rstrip(",;")))
    entries = {}
    for line, text in lines:
        for lexicon in (load() for load in known):
            if word := lexicon.find(text):
                entries[word] = lexicon.entries[word]
                break
        else:
            cause = f"no usable pronunciation of {excerpt(text)}: give every word its phones"
            raise InputError(cause, path, line)
    return Lexicon(entries) if entries else None


def _digest(parts: Iterable[bytes | np.ndarray]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part if isinstance(part, bytes) else part.tobytes())
    return digest.hexdigest()
