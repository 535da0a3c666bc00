"""What casual speech does to words: hurried or held phones, reduced words and hesitations."""

from collections.abc import Sequence

import numpy as np

from segscore.graphs.labels import PhoneStart, UnitGraph
from segscore.kernels.semi_markov import NO_UNIT, Graph
from segscore.lexicons.lexicon import Lexicon, Pronunciation, fold
from segscore.models.context import FIRST_UNIT
from segscore.text.phones import PhoneMap
from segscore.text.spoken_forms import SpokenForms

HESITATION = "<hesitation>"

_HURRY = 6.0  # the cost of leaving out a segment of a phone
_HOLD = 10.0  # and that of repeating one for the first time
_RUNGS = 4  # repeats, after which the cost rises no more
_LEFT_OUT = 2  # segments after a phone's first that may be left out
_REDUCTION = 10.0  # the cost of a reduced form
_HESITATIONS = ("ə", "ə m")
# English words as they are often said in conversation, beyond what dictionaries list.
_REDUCED = """
about B AW T, about AH B AW, actually AE K SH L IY, and AH N, and N, because K AH Z, but B AH,
can K N, could K AH D, did D IH, didn't D IH N, doesn't D AH Z N, don't D OW N, for F ER,
from F ER M, going G OW N, going G AH N, got G AA, had AH D, has AH Z, have AH V, have AH,
he IY, her ER, him IH M, his IH Z, i AH, i'll AA L, i'm AH M, is Z, isn't IH Z N, it IH,
just JH IH S, kind K AY N, let L EH, not N AA, of AH, or ER, probably P R AA B L IY,
probably P R AA L IY, should SH AH D, something S AH M TH AH N, than AH N, that DH AH,
that DH AE, their DH ER, them AH M, there DH ER, to AH, trying T R AY N, want W AA N,
was W AH Z, went W EH N, what W AH, will AH L, would AH D, you Y AH, your Y ER
"""


def allow_hurry(strict: UnitGraph) -> UnitGraph:
    """Let a path leave out the later segments of a phone, so that a phone can take one frame."""
    graph = strict.graph
    opens = np.array([isinstance(symbol, PhoneStart) for symbol in strict.symbols])[strict.labels]
    inner = (graph.units >= FIRST_UNIT) & (strict.labels == 0) & (graph.sources != graph.targets)
    passed, reached = np.zeros(len(inner), bool), opens
    for _ in range(_LEFT_OUT):
        reached = inner & np.isin(graph.sources, graph.targets[reached])
        passed |= reached
    hurried = Graph(
        np.append(graph.sources, graph.sources[passed]),
        np.append(graph.targets, graph.targets[passed]),
        np.append(graph.units, np.full(passed.sum(), NO_UNIT)),
        np.append(graph.weights, graph.weights[passed] - _HURRY),
        graph.finals,
    )
    return UnitGraph(hurried, np.append(strict.labels, strict.labels[passed]), strict.symbols)


def allow_holds(strict: UnitGraph) -> UnitGraph:
    """Let every segment of a phone repeat, so that any part of it can be drawn out.

    Each repeat costs more than the last, so that held sound is shared among the phones. At one
    cost for all, a vowel would take the next syllable whenever it fitted that a little better.
    """
    graph = strict.graph
    speech = graph.units >= FIRST_UNIT
    kept = ~(speech & (graph.sources == graph.targets))
    states, firsts = np.unique(graph.targets[speech], return_index=True)
    units = graph.units[speech][firsts]
    # An arc now enters a ladder of repeats, and every rung leads on to the arc's own target.
    rungs = graph.states + np.arange(_RUNGS * len(states)).reshape(_RUNGS, -1)
    entered = graph.targets.copy()
    entered[speech] = rungs[0][np.searchsorted(states, graph.targets[speech])]
    repeats = np.repeat(-_HOLD * np.arange(1, _RUNGS + 1), len(states))
    held = Graph(
        np.concatenate([graph.sources[kept], *rungs, *rungs]),
        np.concatenate([entered[kept], *rungs[1:], rungs[-1], np.tile(states, _RUNGS)]),
        np.concatenate([graph.units[kept], np.tile(units, _RUNGS), np.full(rungs.size, NO_UNIT)]),
        np.concatenate([graph.weights[kept], repeats, np.zeros(rungs.size)]),
        np.pad(graph.finals, (0, rungs.size), constant_values=-np.inf),
    )
    return UnitGraph(held, np.pad(strict.labels[kept], (0, 2 * rungs.size)), strict.symbols)


def add_casual_forms(
    words: Sequence[str], lexicon: Lexicon, phones: tuple[str, ...], reduced: bool
) -> Lexicon:
    """Return a lexicon in `phones` of `HESITATION` and of `words`, which may be `reduced`."""
    mapping = PhoneMap(phones)
    entries = {word: lexicon.entries[word] for word in words if word in lexicon.entries}
    spellings = {fold(w): w for w, ways in entries.items() if not isinstance(ways, SpokenForms)}
    for word, *sounds in map(str.split, _REDUCED.split(",") if reduced and mapping.arpabet else ()):
        if word in spellings and set(sounds) <= set(phones):
            entries[spellings[word]] += (Pronunciation(tuple(sounds), -_REDUCTION),)
    if hesitations := [Pronunciation(own) for own in map(mapping, _HESITATIONS) if own]:
        entries[HESITATION] = tuple(hesitations)
    return Lexicon(entries)
