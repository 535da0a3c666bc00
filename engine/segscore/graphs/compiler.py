"""Word graphs to the unit graph that is searched: Kaldi's H, C and L in one step.

The words that leave a state form a prefix tree. Where context crosses words, a word is named before
its last phone, so that all words that end alike share that phone's copies for each next phone.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from segscore.graphs.builder import Branch, Builder, Exit, epsilon
from segscore.graphs.ctc import Gaps, token_loop
from segscore.graphs.labels import (
    FILLER_PHONE,
    Label,
    PhoneStart,
    UnitGraph,
    Word,
    WordEnd,
    WordPart,
)
from segscore.graphs.words import WordGraph
from segscore.kernels.semi_markov import NO_UNIT
from segscore.lexicons.lexicon import Lexicon
from segscore.models.context import (
    ANY_TOKENS,
    BEGIN,
    EDGE,
    FILLER,
    SILENCE,
    ContextDependency,
    Step,
    Topology,
    word_places,
)
from segscore.text.spoken_forms import END, START, SpokenForms

# The filler fits everything fairly well, so a frame of it has a cost.
_FILLER_STEP = -12.0


class _Variant(NamedTuple):
    """A pronunciation. They sort in the order of the tree's leaves."""

    head: tuple[str, ...]  # its first two phones, if they depend on the word before
    steps: tuple[int, ...]  # those that depend on no other word
    phones: tuple[str, ...]
    weight: float
    label: int


class _Entry(NamedTuple):
    variant: _Variant
    weight: float
    target: int
    leaf: int | None = None


class LexiconTree(NamedTuple):
    """A loop of words, with no weights of their own, for an n-gram model to be composed with."""

    graph: UnitGraph
    spans: np.ndarray  # [N, 2] the leaves that lie ahead of each state; (0, 0) between words
    leaves: np.ndarray  # [A] the leaf that an arc names, or -1
    words: np.ndarray  # [leaves] each one's place in the list of words
    weights: np.ndarray  # [leaves] log P(pronunciation | word)


class Compiler:
    """Spells each word once, however many graphs it is in. Not for several threads at once."""

    def __init__(self, context: ContextDependency, lexicon: Lexicon) -> None:
        self._context, self._lexicon = context, lexicon
        self._symbols: list[Label] = [None]
        self._labels: dict[tuple[type, Label], int] = {}
        self._numbers: dict[Step, int] = {}
        self._steps: list[tuple[Topology, int, int]] = []
        self._contexts: dict[tuple[str, str, str, str], tuple[int, ...]] = {}
        self._words: dict[str, list[_Variant]] = {}
        loops = [(1, 1, FILLER, _FILLER_STEP * context.score_scale)]
        loops += [(1, 1, SILENCE, 0.0)] if context.tokens else []
        self._oov = Step(((0, 1, FILLER, 0.0), *loops), FILLER_PHONE)

    def compile(self, words: WordGraph, lm_weight: float = 1, word_cost: float = 0) -> UnitGraph:
        """Silence is optional round every word, and the filler stands in for OOVs.

        The states of `words` keep their numbers.
        """
        out, pauses = Builder(words.states, self._steps), {0}
        leaving: dict[int, list[_Entry]] = defaultdict(list)
        passing: dict[int, list[Exit]] = defaultdict(list)
        for source, target, label, weight in words.arcs:
            if not isinstance(label, str):
                passing[source].append(epsilon(target, weight * lm_weight, self._label(label)))
                continue
            pauses.add(target)
            for state, variant, onward in self._expand_word(out, source, label, target):
                first = state == source
                total = ((weight if first else 0) + variant.weight) * lm_weight - first * word_cost
                if total > -math.inf:
                    leaving[state].append(_Entry(variant, total, onward))
        for state in pauses:
            out.add(state, state, SILENCE, 0.0)
        self._connect(out, leaving, passing, set(words.finals))
        finals = {state: weight * lm_weight for state, weight in words.finals.items()}
        return UnitGraph(*out.finish(finals), self._symbols)

    def lexicon_tree(self, words: Sequence[str]) -> LexiconTree:
        """Of homophones that tie, the earlier in `words` wins."""
        listed = ((v, i) for i, word in enumerate(words) for v in self._variants(word))
        variants, owners = zip(*sorted(listed, key=lambda pair: pair[0][:2]), strict=True)
        out = Builder(1, self._steps)
        out.add(0, 0, SILENCE, 0.0)
        # While the tree is built, leaf i has the label ~i: two leaves may be spelt and said alike.
        entries = [_Entry(v._replace(label=~i), 0.0, 0, i) for i, v in enumerate(variants)]
        self._connect(out, {0: entries}, {}, {0})
        spans = np.zeros((out.states, 2), np.int32)
        spans[list(out.spans)] = list(out.spans.values())
        graph, labels = out.finish({0: 0.0})
        leaves = np.maximum(~labels, -1)
        labels[leaves >= 0] = np.array([v.label for v in variants])[leaves[leaves >= 0]]
        weights = np.array([variant.weight for variant in variants], np.float32)
        named = UnitGraph(graph, labels, self._symbols)
        return LexiconTree(named, spans, leaves, np.array(owners), weights)

    def phone_loop(self, phone_cost: float) -> UnitGraph:
        """Any sequence of phones, each in any of its contexts."""
        out = Builder(1, self._steps)
        out.add(0, 0, SILENCE, 0.0)
        for phone in self._context.phones:
            out.add(0, start := out.new_state(), NO_UNIT, -phone_cost)
            sources = [start]  # where a path may be before the slot
            for slot in self._context.slots:
                networks = dict.fromkeys(rule.network for rule in slot.get(phone, ())) or {(): None}
                merged = out.new_state()
                for source in sources:
                    for network in filter(None, networks):
                        step = self._step(Step(network, phone if source == start else None))
                        out.attach(source, out.through(step, [epsilon(merged)]))
                sources = [*sources, merged] if () in networks else [merged]
            for state in sources[start in sources :]:
                out.add(state, 0, NO_UNIT, 0.0)
        return UnitGraph(*out.finish({0: 0.0}), self._symbols)

    def _connect(
        self,
        out: Builder,
        leaving: dict[int, list[_Entry]],
        passing: dict[int, list[Exit]],
        finals: set[int],
    ) -> None:
        for state, exits in passing.items():
            out.attach(state, exits)
        if self._context.tokens:
            self._connect_tokens(out, leaving, passing, finals)
            return
        if self._context.across_words:
            self._connect_across_words(out, leaving, passing)
            return
        for state, entries in leaving.items():
            branches: list[Branch] = [
                (variant.steps, [epsilon(target, weight, variant.label, leaf)])
                for variant, weight, target, leaf in entries
            ]
            out.attach(state, out.tree(branches))

    def _connect_tokens(
        self,
        out: Builder,
        leaving: dict[int, list[_Entry]],
        passing: dict[int, list[Exit]],
        finals: set[int],
    ) -> None:
        tokens = self._context.tokens
        assert tokens
        gaps = Gaps(out, tokens, set(leaving), passing)

        def add_word_arc(entry: _Entry, unit: int) -> Exit:
            variant, weight, target, leaf = entry
            return epsilon(gaps.after(unit, target), weight, variant.label, leaf)

        def branch(entry: _Entry) -> Branch:
            if steps := entry.variant.steps:
                topology = self._steps[steps[-1]][0]
                return steps, [add_word_arc(entry, topology[0][2])]
            return (), token_loop(out, tokens, letter, functools.partial(add_word_arc, entry))

        def letter(token: str) -> int:
            return self._label(PhoneStart(token, spelt=True))

        trees = {state: out.tree(list(map(branch, entries))) for state, entries in leaving.items()}
        for state, exits in trees.items():
            out.attach(state, exits)
        gaps.close(trees, {e.target for entries in leaving.values() for e in entries}, finals)

    def _connect_across_words(
        self, out: Builder, leaving: dict[int, list[_Entry]], passing: dict[int, list[Exit]]
    ) -> None:
        """Words meet in a junction for each (state, last phone, next phone), or in a pause."""
        starting: dict[tuple[int, str], list[_Entry]] = defaultdict(list)
        for state, entries in leaving.items():
            for entry in entries:
                starting[state, "".join(entry.variant.phones[:1])].append(entry)
        following = _first_phones([*starting], passing)
        junctions: dict[tuple[int, str, str], int] = {}
        tails: dict[tuple[str, str, str, int], int] = {}
        bodies: dict[tuple[int, str], list[tuple[str, Sequence[Exit]]]] = {}
        waiting: list[tuple[int, str, str]] = []
        end = self._label(WordEnd())

        def junction(state: int, left: str, right: str) -> int:
            if (key := (state, left, right)) not in junctions:
                junctions[key] = out.new_state()
                waiting.append(key)
            return junctions[key]

        def add_word_arc(entry: _Entry, left: str) -> Exit:
            """The arc that names a word, into its last phone."""
            (_, _, phones, _, label), weight, target, leaf = entry
            key = (left, phones[-1], word_places(len(phones))[-1], target)
            if key not in tails:
                pause = epsilon(target, -self._context.pause_cost, end)
                branches: list[Branch] = [(self._spell_phone(left, key[1], EDGE, key[2]), [pause])]
                for right in following.get(target, ()):
                    onward = epsilon(junction(target, key[1], right), 0.0, end)
                    branches.append((self._spell_phone(left, key[1], right, key[2]), [onward]))
                exits = out.tree(branches)
                out.attach(tails.setdefault(key, out.new_state()), exits)
            return epsilon(tails[key], weight, label, leaf)

        def heads(state: int, left: str, first: str) -> Sequence[Exit]:
            entries = starting.get((state, first), [])
            if (state, first) not in bodies:
                seconds: dict[str, list[Branch]] = defaultdict(list)
                for entry in entries:
                    if len(phones := entry.variant.phones) > 1:
                        seconds[phones[1]].append(
                            (entry.variant.steps, [add_word_arc(entry, phones[-2])])
                        )
                short = [entry for entry in entries if len(entry.variant.phones) == 1]
                bodies[state, first] = [(s, out.tree(b)) for s, b in seconds.items()]
                starting[state, first] = entries = short
            branches: list[Branch] = [((), [add_word_arc(entry, left)]) for entry in entries]
            branches += [
                (self._spell_phone(left, first, s, BEGIN), e) for s, e in bodies[state, first]
            ]
            return out.tree(branches)

        for (state, first), entries in list(starting.items()):
            if first:
                out.add(state, junction(state, EDGE, first), NO_UNIT, 0.0)
            for variant, weight, target, _ in () if first else entries:  # an OOV is like a pause
                out.attach(
                    state, out.through(variant.steps[0], [epsilon(target, weight, variant.label)])
                )
        while waiting:
            state, left, first = key = waiting.pop()
            out.attach(junctions[key], exits := heads(state, left, first))
            if exits and (high := max(each[5] for each in exits)):
                out.spans[junctions[key]] = min(each[4] for each in exits), high
            for target, _, weight, label, _, _ in passing.get(state, ()) if left else ():
                if first in following.get(target, ()):
                    out.add(junctions[key], junction(target, left, first), NO_UNIT, weight, label)

    def _expand_word(
        self, out: Builder, source: int, word: str, target: int
    ) -> list[tuple[int, _Variant, int]]:
        """A word's ways between two states. A token such as 1965 has more, and may pause there."""
        if not isinstance(forms := self._lexicon.entries.get(word), SpokenForms):
            return [(source, variant, target) for variant in self._variants(word)]
        states = {START: source, END: target}
        for inner in sorted({arc.target for arc in forms.arcs} - {END}):
            states[inner] = out.new_state()
            out.add(states[inner], states[inner], SILENCE, 0.0)
        return [
            (states[a], self._variant(word, *each, Word if b == END else WordPart), states[b])
            for a, b, variants in forms.arcs
            for each in variants
        ]

    def _variants(self, word: str) -> list[_Variant]:
        if word not in self._words:
            listed = self._lexicon.entries.get(word) or [((), 0.0)]
            self._words[word] = [self._variant(word, each[0], each[1], Word) for each in listed]
        return self._words[word]

    def _variant(
        self, word: str, phones: tuple[str, ...], weight: float, kind: type[Word | WordPart]
    ) -> _Variant:
        padded, across = (EDGE, *phones, EDGE), self._context.across_words and bool(phones)
        contexts = [*zip(padded, phones, padded[2:], word_places(len(phones)), strict=False)]
        steps = sum((self._spell_phone(*c) for c in (contexts[1:-1] if across else contexts)), ())
        if not (across or steps or phones == ANY_TOKENS):
            steps = (self._step(self._oov),)
        label = self._label(kind(word, phones, not across))
        return _Variant(phones[: 2 * across], steps, phones, weight, label)

    def _spell_phone(self, left: str, phone: str, right: str, place: str) -> tuple[int, ...]:
        if (steps := self._contexts.get(key := (left, phone, right, place))) is None:
            steps = self._contexts[key] = tuple(map(self._step, self._context.in_context(*key)))
        return steps

    def _step(self, step: Step) -> int:
        if step not in self._numbers:
            self._numbers[step] = len(self._steps)
            inner = max(max(arc[:2]) for arc in step.network) - 1
            label = 0 if step.opens is None else self._label(PhoneStart(step.opens))
            self._steps.append((step.network, inner, label))
        return self._numbers[step]

    def _label(self, symbol: Label) -> int:
        key = (type(symbol), symbol)  # as tuples, a phone and a skipped word can be equal
        if symbol is not None and key not in self._labels:
            self._labels[key] = len(self._symbols)
            self._symbols.append(symbol)
        return self._labels.get(key, 0)


def _first_phones(
    starts: list[tuple[int, str]], passing: dict[int, list[Exit]]
) -> dict[int, dict[str, None]]:
    """The phones that can come next in each state, from those that words start with there."""
    before = defaultdict(list)
    for source, exits in passing.items():
        for each in exits:
            before[each[0]].append(source)
    following: dict[int, dict[str, None]] = defaultdict(dict)
    while starts:
        state, phone = starts.pop()
        if phone and phone not in following[state]:
            following[state][phone] = None
            starts += ((source, phone) for source in before.get(state, ()))
    return following
