"""A lexicon that is laid out once, and then asked for one word's neighbours at a time."""

import functools
import threading
from collections.abc import Sequence

import numpy as np

from segscore.commands.steps.measuring import Vocabulary, open_vocabulary
from segscore.distance.measures import with_symbols
from segscore.distance.neighbours import near_pairs
from segscore.errors import InputError, examples
from segscore.kernels.pair_scores.operands import Words
from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.lexicons.lines import MAX_PHONES
from segscore.lexicons.word_lists import Entry, pronouncer
from segscore.models.model import Model
from segscore.runtime.options.config import PathLike, configure
from segscore.settings.distances import Listing
from segscore.settings.runtime import Runtime

_OTHER = " "  # stands for every phone that neither the words nor the costs have; no phone is this


class WordIndex:
    """Made by `word_index`. Several threads may ask at once."""

    def __init__(self, vocabulary: Vocabulary, symmetric: bool) -> None:
        self._vocabulary, self.words = vocabulary, list(vocabulary.lexicon.entries)
        self._numbers = {word: number for number, word in enumerate(self.words)}
        self._known, self._lock = vocabulary.known, threading.Lock()
        self._pronounced = pronouncer(self._known)
        self._guesser = functools.cache(lambda: vocabulary.words.list_pronouncer(self._known))
        model, costs = vocabulary.model, vocabulary.costs
        others = model.phones if model else (_OTHER,)
        sources = model.sources if model and vocabulary.method == "phonemic" else None
        measure = with_symbols(vocabulary.measure, others, sources, costs)
        self._symbols = {symbol: number for number, symbol in enumerate(measure.symbols)}
        strings = (way.phones for ways in vocabulary.lexicon.entries.values() for way in ways)
        self._identities = dict(zip(strings, measure.words.identity.tolist(), strict=True))
        self._table = measure.table(symmetric, Runtime(device="cpu"))
        self._columns, self._row = np.arange(len(self.words)), np.zeros(1, np.int64)
        self.nearest(self.words[0], 1)  # so that the first query does not wait for the layout

    def __repr__(self) -> str:
        return f"WordIndex({len(self.words)} words, {self._vocabulary.method})"

    def nearest(
        self, query: str | Sequence[str], top: int | None = 10, *, within: float | None = None
    ) -> list[tuple[str, float]]:
        """At most `top` (word, distance) pairs that are nearer than `within`, nearest first.

        `query` is a word or a phrase, which is not its own neighbour, or else a list of phones.
        """
        if top is not None and not isinstance(top, int | np.integer):
            raise InputError(f"top must be a whole number or None, not {top!r}")
        Listing(top=top, within=within)
        own, ways = self._said(query) if isinstance(query, str) else (-1, [self._fitted(query)])
        symbols = [self._symbols[phone] for phones in ways for phone in phones]
        words = Words(
            symbols=np.array(symbols, np.int32),
            starts=np.array([0, *map(len, ways)]).cumsum(),
            firsts=np.array([0, len(ways)]),
            identity=np.array([self._identities.get(phones, -1) for phones in ways], np.int32),
            reference=np.zeros(len(ways)),
        )
        groups = np.array([own]), self._columns
        pairs = near_pairs(self._table.with_queries(words), self._row, groups, top, within)
        names = map(self.words.__getitem__, pairs.columns.tolist())
        return list(zip(names, pairs.distances.tolist(), strict=True))

    def _said(self, text: str) -> tuple[int, list[tuple[str, ...]]]:
        """The number of the entry, if the index has it, and its pronunciations."""
        listed = self._vocabulary.lexicon.find("_".join(text.split()))
        if not (entry := self._pronounced(listed or text) or self._guessed(text)):
            raise InputError(f"no usable pronunciation of {text!r}: give its phones, as a list")
        return self._numbers.get(entry[0], -1), [way.phones for way in entry[1]]

    def _guessed(self, text: str) -> Entry | None:
        if not (unknown := [word for word in text.split() if not self._pronounced(word)]):
            return None
        with self._lock:
            guesses = Lexicon(self._guesser().words(unknown))
            self._vocabulary.words.guesses.clear()  # an index may serve for months
        return pronouncer([*self._known, lambda: guesses])(text)

    def _fitted(self, phones: Sequence[str]) -> tuple[str, ...]:
        given = tuple(phones)
        if not 0 < len(given) <= MAX_PHONES or not all(
            isinstance(phone, str) and phone.split() == [phone] for phone in given
        ):
            raise InputError(f"a query is a word, or 1 to {MAX_PHONES} phones, not {phones!r}")
        if all(phone in self._symbols for phone in given):
            return given
        fitted = self._vocabulary.convert(Lexicon({"": (Pronunciation(given),)})).entries
        converted = fitted[""][0].phones if fitted else given
        unknown = [phone for phone in converted if phone not in self._symbols]
        # A phone in the wrong case or without its stress would silently match nothing.
        plain = {symbol.lower().rstrip("012") for symbol in self._symbols} - {_OTHER}
        if unknown and (
            _OTHER not in self._symbols
            or len(unknown) == len(converted)
            or any(phone.lower() in plain for phone in unknown)
        ):
            known = examples(self._vocabulary.lexicon.phones)
            raise InputError(f"the index lacks the phones {examples(unknown)}. It has {known}")
        return tuple(phone if phone in self._symbols else _OTHER for phone in converted)


def word_index(
    model: Model | PathLike | None = None,
    lexicon: Lexicon | PathLike | None = None,
    *,
    method: str | None = None,
    costs: PathLike | None = None,
    symmetric: bool = False,
    units: str = "phones",
    stress: bool = True,
    guess: bool = True,
    encoding: str | None = None,
) -> WordIndex:
    """An index in memory, which gives the neighbours that `word_distances` would write."""
    if method == "acoustic":
        raise InputError("an index needs method=phonemic or method=edit: a query has no recording")
    inputs = {"model": model, "lexicon": lexicon, "costs": costs, "encoding": encoding}
    keys = {"method": method, "units": units, "stress": stress, "guess": guess}
    config = configure("distance", **inputs, **keys, symmetric=symmetric, device="cpu")
    return WordIndex(open_vocabulary(config), config["symmetric"])
