"""From a search's paths and lattices to words, their times and their confidences.

A model either pronounces words, and its phones fill their time, or spells them in CTC tokens, which
are spikes among blanks. Each way has a reader, and `make_path_reader` chooses it.
"""

import itertools
from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from segscore.decoding import confidence
from segscore.decoding.alternatives import TOKEN, Sentence, find_best_sequences
from segscore.decoding.parses import Parse, Said, Stretch, read_path
from segscore.decoding.spikes import read_spikes, widen_spikes
from segscore.graphs.labels import UnitGraph
from segscore.kernels.semi_markov import Lattice, Mentions, Path
from segscore.lexicons.lexicon import Lexicon, fold
from segscore.lexicons.tokens import token_text
from segscore.lexicons.written import Notation
from segscore.lm.ngrams import UNKNOWN
from segscore.models.acoustic import AcousticModel
from segscore.models.context import ANY_TOKENS

_MOST_REPEATS = 200  # of each sentence of an N-best list, before the list is left short


def make_path_reader(
    model: AcousticModel, lexicon: Lexicon, words: Sequence[str] = (), has_lm: bool = False
) -> "PathReader":
    """Return the reader for this model.

    Args:
        model: The model whose scores are searched.
        lexicon: The words of the graph.
        words: For decoding, the name of each word number in a lattice.
        has_lm: Whether the graph is an n-gram model's.
    """
    if model.tokens:
        return SpikeReader(model, lexicon, words, has_lm)
    return PathReader(model, lexicon, words)


class PathReader:
    """Reads the paths of a model that pronounces its words.

    Attributes:
        margin: How far below the best path a lattice reaches.
        scale: What scores are multiplied by to give log posteriors.
    """

    def __init__(self, model: AcousticModel, lexicon: Lexicon, words: Sequence[str]) -> None:
        self.margin = confidence.MARGIN * model.decoding.lm_weight
        self.scale = confidence.SCALE / model.decoding.lm_weight
        self._words = words
        self._notation = Notation(lexicon)
        self._with_units = model.traits.reports_units
        self._open_odds = model.traits.open_odds

    def parse(self, path: Path, graph: UnitGraph, gains: np.ndarray) -> Parse:
        """Group a path's arcs into words and phones."""
        return read_path(path, graph, gains, with_units=self._with_units)

    def finish_words(self, words: list[Said], frames: int) -> list[Said]:
        """Give the words of an utterance of so many `frames` their final names and spans."""
        return list(map(self._rename_phones, words))

    def _rename_phones(self, said: Said) -> Said:
        """Give a word the user's own phones. Those that are one of the model's share its time."""
        heard = tuple(phone.symbol for phone in said.phones)
        if not (pieces := self._notation.find_pieces(said.word.symbol, heard)):
            return said
        phones = []
        remaining = iter(said.phones)
        for piece in pieces:
            own = list(itertools.islice(remaining, len(piece.phones)))
            edges = np.linspace(own[0].start, own[-1].end, len(piece.written) + 1).tolist()
            gain = sum(phone.gain for phone in own) / len(piece.written)
            spans = zip(piece.written, itertools.pairwise(edges), strict=True)
            phones += [Stretch(symbol, start, end, gain) for symbol, (start, end) in spans]
        return said._replace(phones=phones)

    def write_sentence(self, names: Sequence[str]) -> tuple[str, ...]:
        """Return the words that these labels of a lattice stand for."""
        return tuple(names)

    def list_sentences(
        self,
        lattice: Lattice,
        arc_words: np.ndarray,
        lm_parts: np.ndarray,
        count: int,
        margin: float,
    ) -> list[Sentence]:
        """Return the `count` best distinct sentences of a lattice."""
        return find_best_sequences(lattice, arc_words, lm_parts, count, margin)

    def estimate_confidences(
        self, mentions: Mentions, parse: Parse, numbers: Mapping[str, int]
    ) -> list[float]:
        """Return the probability that each word of `parse` is right."""
        posteriors = _find_posteriors(mentions, parse, numbers)
        return confidence.calibrate(posteriors, parse.words, len(numbers), self._open_odds)


class SpikeReader(PathReader):
    """Reads the paths of a CTC model, which may spell out a word that no list has."""

    def __init__(
        self, model: AcousticModel, lexicon: Lexicon, words: Sequence[str], has_lm: bool
    ) -> None:
        super().__init__(model, lexicon, words)
        self.margin = confidence.CTC_MARGIN
        self.scale = confidence.CTC_SCALE
        self._lexicon = lexicon
        self._has_lm = has_lm
        self._shift = model.front_end.frame_shift
        text = "".join(word for word in words if word[0] not in "<[" + TOKEN)
        self._set_case = str.lower if text.islower() else str.upper if text.isupper() else str

    def parse(self, path: Path, graph: UnitGraph, gains: np.ndarray) -> Parse:
        return read_spikes(path, graph, gains)

    def finish_words(self, words: list[Said], frames: int) -> list[Said]:
        return widen_spikes(list(map(self._name_word, words)), frames, self._shift)

    def write_sentence(self, names: Sequence[str]) -> tuple[str, ...]:
        words, tokens = [], []
        for name in names:
            if name.startswith(TOKEN):
                tokens.append(name[1:])
            else:
                words.append(self._join_tokens(tokens) if name == UNKNOWN else name)
                tokens = []
        return tuple(words)

    def list_sentences(
        self,
        lattice: Lattice,
        arc_words: np.ndarray,
        lm_parts: np.ndarray,
        count: int,
        margin: float,
    ) -> list[Sentence]:
        """The search can reach one sentence both as words and as tokens, which counts once."""
        listed = count
        while True:
            ranked = find_best_sequences(lattice, arc_words, lm_parts, listed, margin)
            distinct: dict[tuple[str, ...], Sentence] = {}
            for sentence in ranked:
                words = self.write_sentence([self._words[word] for word in sentence.words])
                distinct.setdefault(tuple(map(fold, words)), sentence)
            if len(distinct) >= count or len(ranked) < listed or listed > _MOST_REPEATS * count:
                return list(distinct.values())[:count]
            listed *= 4

    def estimate_confidences(
        self, mentions: Mentions, parse: Parse, numbers: Mapping[str, int]
    ) -> list[float]:
        """A word that is spelt out is right only if each of its tokens is."""
        posteriors = _find_posteriors(mentions, parse, numbers)
        spelt = np.array([each.pronunciation == ANY_TOKENS for each in parse.words], bool)
        if words := [parse.words[i].phones for i in np.flatnonzero(spelt)]:
            said = [(numbers[TOKEN + t], a, b, a) for word in words for t, a, b, _ in word]
            tokens = confidence.compute_posteriors(mentions, said)
            firsts = np.cumsum([0, *map(len, words[:-1])])
            posteriors[spelt] *= np.multiply.reduceat(tokens, firsts)
        gains = np.array([each.word.gain for each in parse.words])
        return confidence.calibrate_for_ctc(posteriors, gains, spelt & self._has_lm)

    def _name_word(self, said: Said) -> Said:
        if said.pronunciation != ANY_TOKENS:
            return said
        word = self._join_tokens(token.symbol for token in said.phones)
        return said._replace(word=said.word._replace(symbol=word))

    def _join_tokens(self, tokens: Iterable[str]) -> str:
        """Write a word as the lexicon has it, or else in the case of all the other words."""
        text = token_text(tokens)
        return self._lexicon.find(text) or self._set_case(text)


def _find_posteriors(mentions: Mentions, parse: Parse, numbers: Mapping[str, int]) -> np.ndarray:
    pairs = zip(parse.words, parse.named, strict=False)
    said = [(numbers[s.word.symbol], s.word.start, s.word.end, at) for s, at in pairs]
    return confidence.compute_posteriors(mentions, said)
