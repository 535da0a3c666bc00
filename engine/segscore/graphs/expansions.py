"""Copies a grammar's rules into states and arcs, one copy for each reference."""

import contextlib
import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from graphlib import CycleError, TopologicalSorter

from segscore.errors import InputError
from segscore.formats.jsgf import Grammar
from segscore.formats.jsgf_syntax import (
    Choice,
    Expansion,
    Reference,
    Repeat,
    Series,
    Tagged,
    Terminal,
)
from segscore.graphs.epsilon import find_reachable
from segscore.graphs.senses import GROUP, takes_value
from segscore.graphs.words import Mark, WordArc, WordGraph
from segscore.lexicons.lexicon import Lexicon
from segscore.text.transcripts import tokenise

MAX_NESTING = 200  # rules within rules
# Words, brackets and marks, counting a rule's anew at each reference to it.
MAX_EXPANSION = 1_000_000

_HALF = -math.log(2)


def _find_final_references(node: Expansion) -> Iterator[Reference]:
    """Yield the references after which the expansion has nothing left to do."""
    if isinstance(node, Reference):
        yield node
    elif isinstance(node, Series) and node.items:
        yield from _find_final_references(node.items[-1])
    elif isinstance(node, Choice):
        for option, _ in node.options:
            yield from _find_final_references(option)


def _list_nodes(root: Expansion) -> list[Expansion]:
    nodes = [root]
    for node in nodes:  # grows
        if isinstance(node, Series):
            nodes += node.items
        elif isinstance(node, Choice):
            nodes += [option for option, _ in node.options]
        elif isinstance(node, Repeat | Tagged):
            nodes.append(node.item)
    return nodes


def _count_expanded_nodes(grammar: Grammar) -> dict[str, int]:
    """Count, without copying, the nodes in a copy of each rule that reaches no recursion."""
    order = TopologicalSorter({name: rule.targets.values() for name, rule in grammar.rules.items()})
    with contextlib.suppress(CycleError):  # it still yields every rule that no cycle blocks
        order.prepare()
    sizes: dict[str, int] = {}
    while ready := order.get_ready():
        for name in ready:
            rule = grammar.rules[name]
            nodes = _list_nodes(rule.expansion)
            inner = sum(sizes[rule.targets[n.name]] for n in nodes if isinstance(n, Reference))
            sizes[name] = min(len(nodes) + inner, MAX_EXPANSION + 1)
        order.done(*ready)
    return sizes


@dataclass(frozen=True)
class _Call:
    """One copy of a rule. The rules that it right-recurses through share it, a start state each."""

    rule: str
    callers: tuple[str, ...]
    end: int
    starts: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True)
class _Body:
    """The rule whose expansion is being laid out, and the state where that expansion ends."""

    rule: str
    end: int
    call: _Call


class Expander:
    """Lays each expansion between two given states, from a work list rather than by recursion.

    No expansion adds an arc into its source or out of its target, so alternatives can share both.
    """

    def __init__(self, grammar: Grammar, lexicon: Lexicon, depth: int) -> None:
        self.grammar = grammar
        self.lexicon = lexicon
        self.depth = depth
        self.states = 2
        self.spent = 0
        self.arcs: list[WordArc] = []
        self.pending: list[tuple[Expansion, int, int, float, _Body]] = []
        self.cut: dict[str, None] = {}  # rules whose recursion was cut short
        self.missing: dict[str, str] = {}  # word -> where it first stands
        self.ending_in: dict[str, list[str]] = defaultdict(list)
        for name, rule in grammar.rules.items():
            for use in _find_final_references(rule.expansion):
                self.ending_in[rule.targets[use.name]].append(name)
        self.spell = functools.cache(self._spell)
        self.find_returning = functools.cache(self._find_returning)

    def build(self, senses: tuple[str, ...]) -> WordGraph:
        """Build the graph in which each of the rules `senses` is equally likely."""
        sizes = _count_expanded_nodes(self.grammar)
        self.check_size(sum(sizes.get(name, 0) for name in senses))
        for name in senses:
            self.call(name, 0, 1, -math.log(len(senses)), ())
        while self.pending:
            batch = self.pending
            self.pending = []
            for task in batch:
                self.lay(*task)
        return WordGraph(self.states, self.arcs, {1: 0.0})

    def lay(self, node: Expansion, source: int, target: int, weight: float, body: _Body) -> None:
        if isinstance(node, Terminal):
            self.chain(self.look_up(node, body), source, target, weight)
        elif isinstance(node, Reference):
            name = self.grammar.rules[body.rule].targets[node.name]
            self.refer(name, source, target, weight, body)
        elif isinstance(node, Choice):
            for option, share in node.options:
                self.defer(option, source, target, weight + share, body)
        elif isinstance(node, Repeat):
            first, last = self.add_state(), self.add_state()
            self.chain([None], source, first, weight)
            self.defer(node.item, first, last, 0.0, body)
            self.chain([None], last, first, _HALF)
            self.chain([None], last, target, _HALF)
        elif isinstance(node, Tagged):
            marks = [Mark("tag", tag) for tag in node.tags]
            last = self.add_state()
            if not isinstance(node.item, Reference) and any(map(takes_value, node.tags)):
                first = self.add_state()
                self.chain([Mark("open", GROUP)], source, first, weight)
                source = first
                weight = 0.0
                marks = [Mark("close", GROUP), *marks]
            self.defer(node.item, source, last, weight, body)
            self.chain(marks, last, target, 0.0)
        elif node.items:
            for after, item in zip(
                self.add_stops(len(node.items), target), node.items, strict=True
            ):
                self.defer(item, source, after, weight, body)
                source = after
                weight = 0.0
        else:
            self.chain([None], source, target, weight)

    def refer(self, name: str, source: int, target: int, weight: float, body: _Body) -> None:
        call = body.call
        inner = body.rule != call.rule
        if target != body.end or name not in self.find_returning(call.rule):
            callers = (*call.callers, call.rule, body.rule) if inner else (*call.callers, call.rule)
            self.call(name, source, target, weight, callers)
            return
        # Right recursion is a jump. A graph cannot count the rules that are open, so the first
        # stays open throughout, and each other one closes as it is left.
        if name not in call.starts:
            call.starts[name] = self.add_state()
            first = self.add_state()
            last = self.add_state()
            self.chain([Mark("open", name)], call.starts[name], first, 0.0)
            expansion = self.grammar.rules[name].expansion
            self.defer(expansion, first, last, 0.0, _Body(name, last, call))
            self.chain([Mark("close", name)], last, call.end, 0.0)
        self.chain([Mark("close", body.rule) if inner else None], source, call.starts[name], weight)

    def call(
        self, name: str, source: int, target: int, weight: float, callers: tuple[str, ...]
    ) -> None:
        rule = self.grammar.rules[name]
        if len(callers) > MAX_NESTING:
            cause = f"<{name}> lies within over {MAX_NESTING} other rules"
            raise InputError(cause, rule.path, rule.line)
        if callers.count(name) > self.depth:
            if not self.depth:
                cause = f"<{name}> refers to itself other than at its end, and the depth is 0"
                raise InputError(cause, rule.path, rule.line)
            self.cut[name] = None
            return
        first, last = self.add_state(), self.add_state()
        self.chain([Mark("open", name)], source, first, weight)
        call = _Call(name, callers, last, {name: first})
        self.defer(rule.expansion, first, last, 0.0, _Body(name, last, call))
        self.chain([Mark("close", name)], last, target, 0.0)

    def _find_returning(self, name: str) -> set[str]:
        """Find the rules that can end in a reference to `name`, directly or not, and itself."""
        rules = find_reachable([name], self.ending_in)
        self.spend(len(rules) // 8)
        return rules

    def look_up(self, node: Terminal, body: _Body) -> list[str]:
        words = self.spell(node.text)
        for word in words:
            if word not in self.lexicon.entries:
                place = f"{self.grammar.rules[body.rule].path.name}:{node.line}"
                self.missing.setdefault(word, place)
        return words

    def _spell(self, text: str) -> list[str]:
        whole = self.lexicon.find(text) or self.lexicon.find("_".join(text.split()))
        return [whole] if whole else tokenise(text, self.lexicon) or [text]

    def defer(self, node: Expansion, source: int, target: int, weight: float, body: _Body) -> None:
        self.spend(1)
        self.pending.append((node, source, target, weight, body))

    def chain(
        self, labels: Sequence[str | Mark | None], source: int, target: int, weight: float
    ) -> None:
        """Add a path of one arc for each label, with `weight` on the first."""
        self.spend(len(labels) - isinstance(labels[0], str))  # `defer` has paid for one word
        for after, label in zip(self.add_stops(len(labels), target), labels, strict=True):
            self.arcs.append(WordArc(source, after, label, weight))
            source = after
            weight = 0.0

    def add_stops(self, steps: int, target: int) -> list[int]:
        self.states += steps - 1
        return [*range(self.states - steps + 1, self.states), target]

    def add_state(self) -> int:
        self.states += 1
        return self.states - 1

    def spend(self, amount: int) -> None:
        self.spent += amount
        self.check_size(self.spent)

    def check_size(self, total: int) -> None:
        if total > MAX_EXPANSION:
            raise InputError(
                f"the grammar expands to over {MAX_EXPANSION:,} items, since every reference "
                "copies its rule: use * or + for repeats, or an n-gram model",
                self.grammar.path,
            )
