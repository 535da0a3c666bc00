"""Context dependency and topology: how a pronunciation's phones become units.

These are the levels of Vintsyuk's hierarchy below the word, and every family is a
`ContextDependency`. A triphone is a few tied segments chosen by its neighbours, a diphone model
gives each phone an entry, a body and an exit, and a template is one long topology.
"""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

# The first two units of every model. Those of speech follow them.
SILENCE, FILLER, FIRST_UNIT = range(3)
SPECIAL_NAMES = ("<silence>", "<filler>")
# The neighbour at a pause, or at every word's edge if context stops there. No lexicon can hold it.
EDGE = ""
# A phone's place in its word.
PLACES = BEGIN, INTERNAL, END, SINGLE = "B", "I", "E", "S"
# The cost of going through a unit once more, which lets a phone be drawn out past its bounds.
HOLD = -30.0
# The pronunciation that stands for every sequence of a CTC model's tokens.
ANY_TOKENS = ("<any>",)

# Arcs (source, target, unit, weight) from state 0 to state 1. None enters 0.
Topology = tuple[tuple[int, int, int, float], ...]


def chain(units: Sequence[int], hold: bool = False) -> Topology:
    """These units in order. With `hold`, each may repeat at a cost."""
    states = [0, *range(2, len(units) + 1), 1]
    arcs = [(states[i], states[i + 1], int(unit), 0.0) for i, unit in enumerate(units)]
    return tuple(arcs + [(target, target, unit, HOLD) for _, target, unit, _ in arcs if hold])


def word_places(length: int) -> str:
    """The place of each phone of a word."""
    return SINGLE * length if length < 2 else BEGIN + INTERNAL * (length - 2) + END


class ContextRule(NamedTuple):
    """A phone's topology between any of these neighbours, at these places. None stands for all."""

    network: Topology  # empty if the phone has nothing in this slot here
    left: frozenset[str] | None = None
    right: frozenset[str] | None = None
    places: frozenset[str] | None = None


class Step(NamedTuple):
    network: Topology
    opens: str | None  # the phone that begins with this step


class TokenLoop(NamedTuple):
    """The units of a CTC model's tokens."""

    first: dict[str, int]  # those that may begin a word
    later: dict[str, int]
    separator: int | None


@dataclass(frozen=True, eq=False)
class ContextDependency:
    """A phone is its topologies in each slot in turn. In a slot, its first matching rule counts.

    With `across_words`, two words either hear each other's phones, or both have `EDGE` for a
    neighbour. The second costs `pause_cost`, and lets in any amount of silence, or none.
    """

    slots: tuple[dict[str, tuple[ContextRule, ...]], ...]
    across_words: bool = False
    pause_cost: float = 0.0
    tokens: TokenLoop | None = None  # if the phones are CTC tokens, and silence is the blank

    @property
    def score_scale(self) -> float:
        """Of fixed costs, set for log-likelihoods. Tokens' log posteriors differ far less."""
        return 0.15 if self.tokens else 1.0

    @classmethod
    def plain(cls, networks: Iterable[tuple[str, Topology]]) -> "ContextDependency":
        """One topology for each phone, whatever its neighbours."""
        return cls(({phone: (ContextRule(network),) for phone, network in networks},))

    @functools.cached_property
    def phones(self) -> tuple[str, ...]:
        return tuple(sorted({phone for slot in self.slots for phone in slot}))

    def steps(self, phones: Sequence[str]) -> tuple[Step, ...]:
        """Of a word between pauses."""
        padded = (EDGE, *phones, EDGE)
        contexts = zip(padded, phones, padded[2:], word_places(len(phones)), strict=False)
        return tuple(step for context in contexts for step in self.in_context(*context))

    def in_context(self, left: str, phone: str, right: str, place: str) -> list[Step]:
        steps: list[Step] = []
        for number, slot in enumerate(self.slots):
            both = self._match_rules(number, phone, 1, left) & self._match_rules(
                number, phone, 2, right
            )
            if matches := both & self._match_rules(number, phone, 3, place):
                network = slot[phone][(matches & -matches).bit_length() - 1].network
                steps += [Step(network, None if steps else phone)] if network else []
        return steps

    def _match_rules(self, slot: int, phone: str, field: int, value: str) -> int:
        """A bit for each of a phone's rules, set if that field of it allows `value`."""
        if (bits := self._known.get(key := (slot, phone, field, value))) is None:
            allowed: Iterable[Any] = (rule[field] for rule in self.slots[slot].get(phone, ()))
            bits = sum(1 << i for i, each in enumerate(allowed) if each is None or value in each)
            self._known[key] = bits
        return bits

    @functools.cached_property
    def _known(self) -> dict[tuple[int, str, int, str], int]:
        return {}
