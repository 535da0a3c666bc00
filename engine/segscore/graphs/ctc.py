"""How words in CTC tokens follow each other, and the loop of tokens that spells any word.

Between two words come blanks and one separator. Where tokens have no separator, a blank is needed
only between equal ones. No labelling of the frames gets two paths, so sums are exact.
"""

from collections.abc import Callable, Sequence

from segscore.graphs.builder import Builder, Exit, epsilon
from segscore.graphs.epsilon import reachable
from segscore.kernels.semi_markov import NO_UNIT
from segscore.models.context import SILENCE, TokenLoop

_FEW = 64  # arcs; more are shared between states rather than copied


class Gaps:
    """Ask for the state `after` each word, and then `close` them once the trees are known."""

    def __init__(
        self, out: Builder, tokens: TokenLoop, opening: set[int], passing: dict[int, list[Exit]]
    ) -> None:
        """Words leave the states in `opening`, and marks those in `passing`."""
        self._out, self._tokens, self._passing = out, tokens, passing
        self._onward, self._openers = opening | passing.keys(), set(tokens.first.values())
        self._gaps: dict[tuple[int, int], int] = {}
        self._waiting: list[tuple[int, int]] = []

    def after(self, unit: int, state: int) -> int:
        """Where a word that ends in `unit` leads, on its way to `state` of the word graph."""
        if state not in self._onward:
            return state
        if self._tokens.separator:
            unit = NO_UNIT
        elif unit not in self._openers:
            return state
        if (unit, state) not in self._gaps:
            self._gaps[unit, state] = self._out.new_state()
            self._waiting.append((unit, state))
        return self._gaps[unit, state]

    def close(self, trees: dict[int, Sequence[Exit]], ends: set[int], finals: set[int]) -> None:
        """`trees` are the ways into the words that leave a state, and words end in `ends`."""
        if separator := self._tokens.separator:
            self._separate(separator, ends, finals)
            return
        out, others = self._out, {state: _AllBut(self._out, tree) for state, tree in trees.items()}
        while self._waiting:
            unit, state = self._waiting.pop()
            out.finals_of[gap := self._gaps[unit, state]] = state
            # Blanks loop only where a word ends, so one that follows a mark would be counted twice.
            if state in ends:
                out.add(gap, state, SILENCE, 0.0)
            out.attach(gap, others[state](unit) if state in others else ())
            for target, _, weight, label, _, _ in self._passing.get(state, ()):
                out.add(gap, self.after(unit, target), NO_UNIT, weight, label)

    def _separate(self, separator: int, ends: set[int], finals: set[int]) -> None:
        """Separators are optional before the first word and after the last."""
        out, before = self._out, dict[int, list[int]]()
        for state in {0} | (ends - self._onward):
            out.add(state, state, separator, 0.0)
        for source, exits in self._passing.items():
            for each in exits:
                before.setdefault(each[0], []).append(source)
        # A copy of the marks that lead to the end, for a last word with no separator after it.
        closing = reachable(finals, before)
        copies = {state: out.new_state() for state in sorted(closing)}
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
            held = out.new_state() if state else 0
            out.add(gap, held, separator, 0.0)
            if state:
                out.add(held, held, separator, 0.0)
                out.add(held, state, NO_UNIT, 0.0)


def token_loop(
    out: Builder, tokens: TokenLoop, letter: Callable[[str], int], named: Callable[[int], Exit]
) -> list[Exit]:
    """The ways into any word. `letter` labels a token, and `named` ends a word after a unit."""
    names = {unit: name for name, unit in (tokens.first | tokens.later).items()}
    held, blank = {unit: out.new_state() for unit in names}, out.new_state()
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
        self._out, self._exits = out, sorted(exits, key=lambda each: each[1])
        self._shared: dict[tuple[int, int], Exit] = {}

    def __call__(self, unit: int, first: int = 0, end: int | None = None) -> list[Exit]:
        exits, end = self._exits, len(self._exits) if end is None else end
        if end - first <= _FEW:
            return [each for each in exits[first:end] if each[1] != unit]
        if exits[first][1] <= unit <= exits[end - 1][1]:
            middle = (first + end) // 2
            return self(unit, first, middle) + self(unit, middle, end)
        if (first, end) not in self._shared:
            self._out.attach(state := self._out.new_state(), exits[first:end])
            if len(spans := {each[4:] for each in exits[first:end]}) == 1 and exits[first][5]:
                self._out.spans[state] = spans.pop()
            self._shared[first, end] = epsilon(state)
        return [self._shared[first, end]]
