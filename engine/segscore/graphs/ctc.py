"""How words in CTC tokens follow each other, and the loop of tokens that spells any word.

Between two words come blanks and one separator. Where tokens have no separator, a blank is needed
only between equal ones. No labelling of the frames gets two paths, so sums are exact.
"""

from collections.abc import Callable, Sequence

from segscore.graphs.builder import Builder, Exit, make_epsilon
from segscore.graphs.epsilon import find_reachable
from segscore.kernels.semi_markov import NO_UNIT
from segscore.models.context import SILENCE, TokenLoop

_FEW = 64  # arcs; more are shared between states rather than copied


class Gaps:
    """The states between words. Find the gap after each word, and then `close` them all."""

    def __init__(
        self, out: Builder, tokens: TokenLoop, opening: set[int], passing: dict[int, list[Exit]]
    ) -> None:
        """Words leave the states in `opening`, and marks those in `passing`."""
        self._out = out
        self._tokens = tokens
        self._passing = passing
        self._onward = opening | passing.keys()
        self._openers = set(tokens.first.values())
        self._gaps: dict[tuple[int, int], int] = {}
        self._waiting: list[tuple[int, int]] = []

    def find_gap(self, unit: int, state: int) -> int:
        """Return where a word that ends in `unit` leads, on its way to `state`."""
        if state not in self._onward:
            return state
        if self._tokens.separator:
            unit = NO_UNIT
        elif unit not in self._openers:
            return state
        if (unit, state) not in self._gaps:
            self._gaps[unit, state] = self._out.add_state()
            self._waiting.append((unit, state))
        return self._gaps[unit, state]

    def close(self, trees: dict[int, Sequence[Exit]], ends: set[int], finals: set[int]) -> None:
        """Add the gaps' arcs. `trees` lead into each state's words, and words end in `ends`."""
        if separator := self._tokens.separator:
            self._separate(separator, ends, finals)
            return
        out = self._out
        others = {state: _AllBut(self._out, tree) for state, tree in trees.items()}
        while self._waiting:
            unit, state = self._waiting.pop()
            gap = self._gaps[unit, state]
            out.finals_of[gap] = state
            # Blanks loop only where a word ends, so one that follows a mark would be counted twice.
            if state in ends:
                out.add(gap, state, SILENCE, 0.0)
            out.attach(gap, others[state](unit) if state in others else ())
            for target, _, weight, label, _, _ in self._passing.get(state, ()):
                out.add(gap, self.find_gap(unit, target), NO_UNIT, weight, label)

    def _separate(self, separator: int, ends: set[int], finals: set[int]) -> None:
        """Put a separator between words. It is optional before the first and after the last."""
        out = self._out
        before = dict[int, list[int]]()
        for state in {0} | (ends - self._onward):
            out.add(state, state, separator, 0.0)
        for source, exits in self._passing.items():
            for each in exits:
                before.setdefault(each[0], []).append(source)
        # A copy of the marks that lead to the end, for a last word with no separator after it.
        closing = find_reachable(finals, before)
        copies = {state: out.add_state() for state in sorted(closing)}
        for state, copy in copies.items():
            out.finals_of[copy] = state
            for target, _, weight, label, _, _ in self._passing.get(state, ()):
                if target in copies:
                    out.add(copy, copies[target], NO_UNIT, weight, label)
        for (_, state), gap in self._gaps.items():
            out.add(gap, gap, SILENCE, 0.0)
            if state in self._passing and state in copies:
                out.add(gap, copies[state], NO_UNIT, 0.0)
            else:
                out.finals_of[gap] = state
            held = out.add_state() if state else 0
            out.add(gap, held, separator, 0.0)
            if state:
                out.add(held, held, separator, 0.0)
                out.add(held, state, NO_UNIT, 0.0)


def build_token_loop(
    out: Builder, tokens: TokenLoop, letter: Callable[[str], int], named: Callable[[int], Exit]
) -> list[Exit]:
    """Build the loop that spells any word, and return the ways into it.

    Args:
        out: The graph to add to.
        tokens: The tokens that may start a word, and those that may follow.
        letter: Gives the label of a token.
        named: Gives the exit that ends a word after a unit.
    """
    names = {unit: name for name, unit in (tokens.first | tokens.later).items()}
    held = {unit: out.add_state() for unit in names}
    blank = out.add_state()
    endings = {unit: named(unit) for unit in names}
    *_, low, high = next(iter(endings.values()))
    first, later = (
        [(held[unit], unit, 0.0, letter(name), low, high) for name, unit in table.items()]
        for table in (tokens.first, tokens.later)
    )
    others = _AllBut(out, later)
    for unit, state in held.items():
        out.add(state, state, unit, 0.0)
        out.attach(state, others(unit))
        out.attach(state, [endings[unit]] if names[unit] != "▁" else [])  # that alone is no word
        if later:
            out.add(state, blank, SILENCE, 0.0)
    out.add(blank, blank, SILENCE, 0.0)
    out.attach(blank, later)
    if high:
        out.spans.update(dict.fromkeys([*held.values(), blank], (low, high)))
    return first


class _AllBut:
    """All of some arcs but those with one unit. V such sets take V log V arcs, by halving."""

    def __init__(self, out: Builder, exits: Sequence[Exit]) -> None:
        self._out = out
        self._exits = sorted(exits, key=lambda each: each[1])
        self._shared: dict[tuple[int, int], Exit] = {}

    def __call__(self, unit: int, first: int = 0, end: int | None = None) -> list[Exit]:
        exits = self._exits
        end = len(self._exits) if end is None else end
        if end - first <= _FEW:
            return [each for each in exits[first:end] if each[1] != unit]
        if exits[first][1] <= unit <= exits[end - 1][1]:
            middle = (first + end) // 2
            return self(unit, first, middle) + self(unit, middle, end)
        if (first, end) not in self._shared:
            state = self._out.add_state()
            self._out.attach(state, exits[first:end])
            spans = {each[4:] for each in exits[first:end]}
            if len(spans) == 1 and exits[first][5]:
                self._out.spans[state] = spans.pop()
            self._shared[first, end] = make_epsilon(state)
        return [self._shared[first, end]]
