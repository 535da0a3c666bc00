"""How a pronunciation's phones become units: the levels of Vintsyuk's hierarchy below the word.

Every family is a `ContextDependency`. A triphone is one unit chosen by its neighbours, a
diphone model gives each phone an entry, a body and an exit, and a template is a long network.
"""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

# The first two units of every model. Those of speech follow them.
SILENCE, FILLER, FIRST_UNIT = range(3)
SPECIAL_NAMES = ("<silence>", "<filler>")
# The neighbour of a word's first and last phones. No lexicon can hold it.
EDGE = ""
# The cost of going through a unit once more, which lets a phone be drawn out past its bounds.
HOLD = -30.0

# Arcs (source, target, unit, weight) from state 0 to state 1, each with a unit. None enters 0.
Topology = tuple[tuple[int, int, int, float], ...]


def chain(units: Sequence[int], hold: bool = False) -> Topology:
    """These units in order. With `hold`, each may repeat at a cost."""
    states = [0, *range(2, len(units) + 1), 1]
    arcs = [(states[i], states[i + 1], int(unit), 0.0) for i, unit in enumerate(units)]
    return tuple(arcs + [(target, target, unit, HOLD) for _, target, unit, _ in arcs if hold])


class Rule(NamedTuple):
    """A phone's network between any of these neighbours; None stands for every neighbour."""

    network: Topology  # empty if the phone has nothing in this slot here
    left: frozenset[str] | None = None
    right: frozenset[str] | None = None


class Step(NamedTuple):
    network: Topology
    opens: str | None  # the phone that begins with this step


@dataclass(frozen=True, eq=False)
class ContextDependency:
    """A phone is its networks in each slot in turn. In a slot, its first matching rule counts."""

    slots: tuple[dict[str, tuple[Rule, ...]], ...]

    @classmethod
    def plain(cls, networks: Iterable[tuple[str, Topology]]) -> "ContextDependency":
        """One network for each phone, whatever its neighbours."""
        return cls(({phone: (Rule(network),) for phone, network in networks},))

    @functools.cached_property
    def phones(self) -> tuple[str, ...]:
        return tuple(sorted({phone for slot in self.slots for phone in slot}))

    def steps(self, phones: Sequence[str]) -> tuple[Step, ...]:
        padded = (EDGE, *phones, EDGE)
        contexts = zip(padded, phones, padded[2:], strict=False)
        return tuple(step for context in contexts for step in self._in_context(context))

    @functools.cached_property
    def _known(self) -> dict[tuple[str, str, str], tuple[Step, ...]]:
        return {}

    def _in_context(self, context: tuple[str, str, str]) -> tuple[Step, ...]:
        if context not in self._known:
            left, phone, right = context
            steps: list[Step] = []
            for slot in self.slots:
                for network, lefts, rights in slot.get(phone, ()):
                    if (lefts is None or left in lefts) and (rights is None or right in rights):
                        steps += [Step(network, None if steps else phone)] if network else []
                        break
            self._known[context] = tuple(steps)
        return self._known[context]
