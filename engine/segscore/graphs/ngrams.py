"""An n-gram model as a word graph: a state for each history, and epsilon back-off arcs."""

import logging
import math

from segscore.errors import InputError, examples
from segscore.formats.arpa import END, START, UNKNOWN, Ngram, NgramModel
from segscore.formats.collector import collector_paused
from segscore.formats.lexicon import Lexicon
from segscore.graphs.words import WordArc, WordGraph

_log = logging.getLogger(__name__)


@collector_paused()
def ngram_graph(lm: NgramModel, lexicon: Lexicon) -> WordGraph:
    """The sentences of `lm` that `lexicon` can pronounce, in the lexicon's spelling.

    The path that backs off only where an n-gram is missing has exactly the model's probability.
    A back-off arc is open to every word, though, so a search may find a better path than that.
    Each state has at most one epsilon arc, and it leads to a shorter history.
    """
    spelling = _spellings(lm, lexicon)
    ngrams = _sayable(lm, spelling)
    states, sources = _histories(lm, ngrams)
    backoffs, longest = lm.backoffs, lm.order - 1

    def fold(history: Ngram, weight: float) -> tuple[int, float]:
        # A history that no n-gram extends always backs off, so that is paid on the way in.
        while (state := states.get(history)) is None:
            weight += backoffs.get(history, 0.0)
            history = history[1:]
        return state, weight

    # Pruning can remove "a b" and keep "a b c": the history "a b" still needs a way in.
    for history in states:
        if history and history != (START,) and history not in lm.probabilities:
            ngrams.append((history, lm.log_probability(history)))
            sources.append(states[history[:-1]])

    arcs: list[WordArc] = []
    finals: dict[int, float] = {}
    for source, (ngram, weight) in zip(sources, ngrams, strict=True):
        if (word := ngram[-1]) != END:
            target, weight = fold(ngram[1:] if len(ngram) > longest else ngram, weight)
            if weight > -math.inf:
                arcs.append(WordArc(source, target, spelling[word], weight))
        elif weight > -math.inf:
            finals[source] = weight
    for history, source in states.items():
        if history:
            target, weight = fold(history[1:], backoffs.get(history, 0.0))
            if weight > -math.inf:
                arcs.append(WordArc(source, target, None, weight))

    if not finals:
        _log.warning("%s: %s has no probability, so a sentence may end anywhere", lm.path, END)
        finals = dict.fromkeys(range(len(states)), 0.0)
    return WordGraph(len(states), arcs, finals)


def _spellings(lm: NgramModel, lexicon: Lexicon) -> dict[str, str]:
    """Each word of the model that the lexicon has, with a warning that counts the others."""
    found = {word: lexicon.find(word) for word in lm.vocabulary if word not in (START, END)}
    spelling = {word: known for word, known in found.items() if known is not None}
    missing = [word for word in found if word not in spelling and word != UNKNOWN]
    missing.sort(key=lambda word: -lm.probabilities.get((word,), -math.inf))
    listed = examples(missing)
    if not spelling:
        raise InputError(f"the lexicon has none of the language model's words: {listed}", lm.path)
    if missing:
        _log.warning(
            "%s: the lexicon lacks %d of the language model's %d words, which cannot be "
            "recognised; likeliest first: %s",
            lm.path,
            len(missing),
            len(missing) + len(spelling),
            listed,
        )
    return spelling


def _sayable(lm: NgramModel, spelling: dict[str, str]) -> list[tuple[Ngram, float]]:
    """The n-grams that can occur within one sentence of the lexicon's words."""
    known = frozenset(spelling).issuperset

    def fits(ngram: Ngram) -> bool:
        inner = ngram[ngram[0] == START : len(ngram) - (ngram[-1] == END)]
        return ngram != (START,) and known(inner)

    return [entry for entry in lm.probabilities.items() if known(entry[0]) or fits(entry[0])]


def _histories(
    lm: NgramModel, ngrams: list[tuple[Ngram, float]]
) -> tuple[dict[Ngram, int], list[int]]:
    """A state for every history that an n-gram extends, and that state for each n-gram."""
    start = (START,)
    special = lm.order > 1 and (start in lm.backoffs or any(g[0] == START for g, _ in ngrams))
    states: dict[Ngram, int] = {start: 0, (): 1} if special else {(): 0}
    sources, last, state = [], None, 0
    for ngram, _ in ngrams:
        if (history := ngram[:-1]) != last:  # files list a history's n-grams together
            last, state = history, states.setdefault(history, len(states))
            while (history := history[:-1]) not in states:
                states[history] = len(states)
        sources.append(state)
    return states, sources
