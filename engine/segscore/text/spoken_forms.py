"""The ways to say one written token, such as 1905, as a small graph of words.

They are written as a pattern: `nineteen (oh | hundred [and]) five`. Square brackets hold what may
be left out, and the likelier option comes first.
"""

import heapq
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from segscore.lexicons.lexicon import Pronunciation

Variants = tuple[Pronunciation, ...]
START, END = 0, 1

_PIECE = re.compile(r"[()\[\]|]|[^\s()\[\]|]+")
_MOST_JOINED = 8

_Choice = list[list["str | _Choice"]]  # options, each a series
_Exit = tuple[str, int]  # a word, and the state after it
_DONE: _Exit = ("", END)


class FormArc(NamedTuple):
    source: int
    target: int
    variants: Variants


class SpokenForms(Variants):
    """A lexicon's entry for a token of several words.

    As a tuple it is the likeliest forms, each run together into one pronunciation. `arcs` has every
    form, word by word, so that a search can also pause between the words.
    """

    arcs: tuple[FormArc, ...]


def list_pattern_words(pattern: str) -> list[str]:
    return [piece for piece in _PIECE.findall(pattern) if piece not in "()[]|"]


def build_spoken_forms(pattern: str, say: Callable[[str], Variants]) -> Variants:
    """Build those forms of `pattern` for all of whose words `say` has a pronunciation."""
    states: dict[tuple[_Exit, ...], int] = {}

    def list_entrances(item: "str | _Choice", after: tuple[_Exit, ...]) -> tuple[_Exit, ...]:
        """List the ways into `item`, given the ways on from it."""
        if isinstance(item, str):
            targets = [END] * (_DONE in after)
            if onward := tuple(each for each in after if each != _DONE):
                targets.insert(after[0] == _DONE, states.setdefault(onward, len(states) + 2))
            return tuple((item, target) for target in targets) if say(item) else ()
        ways: list[_Exit] = []
        for series in item:
            own = after
            for part in reversed(series):
                own = list_entrances(part, own)
            ways += own
        return tuple(dict.fromkeys(ways))

    first = list_entrances(_parse_pattern(iter(_PIECE.findall(pattern))), (_DONE,))
    exits = {state: ways for ways, state in states.items()}
    exits[START] = tuple(each for each in first if each != _DONE)
    numbers = {START: START, END: END}
    reached = [START]
    arcs = []
    for state in reached:
        for word, target in exits[state]:
            if target not in numbers:
                numbers[target] = len(numbers)
                reached.append(target)
            arcs.append(FormArc(numbers[state], numbers[target], say(word)))
    if len(reached) == 1:  # every form is one word
        return drop_repeated_phones(variant for arc in arcs for variant in arc.variants)
    forms = SpokenForms(_enumerate_paths(arcs))
    forms.arcs = tuple(arcs)
    return forms


def drop_repeated_phones(variants: Iterable[Pronunciation]) -> Variants:
    """Keep the first pronunciation with each string of phones."""
    found: dict[tuple[str, ...], Pronunciation] = {}
    for variant in variants:
        found.setdefault(variant.phones, variant)
    return tuple(found.values())


def _parse_pattern(pieces: Iterator[str]) -> _Choice:
    options: _Choice = [[]]
    for piece in pieces:
        if piece in ")]":
            break
        if piece == "|":
            options.append([])
        elif piece in "([":
            options[-1].append([[]] * (piece == "[") + _parse_pattern(pieces))
        else:
            options[-1].append(piece)
    return options


def _enumerate_paths(arcs: list[FormArc]) -> Iterator[Pronunciation]:
    """The paths that depart least from the first choice at each state."""
    leaving: dict[int, list[FormArc]] = {}
    for arc in arcs:
        leaving.setdefault(arc.source, []).append(arc)
    waiting: list[tuple[int, int, int, tuple[str, ...]]] = [(0, 0, START, ())]
    found: set[tuple[str, ...]] = set()
    while waiting and len(found) < _MOST_JOINED:
        cost, _, state, phones = heapq.heappop(waiting)
        if state == END and phones not in found:
            found.add(phones)
            yield Pronunciation(phones)
        for rank, arc in enumerate(leaving.get(state, ())):
            for later, variant in enumerate(arc.variants):
                longer = phones + variant.phones
                heapq.heappush(waiting, (cost + rank + later, -len(longer), arc.target, longer))
