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

from segscore.graphs.builder import Branch, Builder, Exit, make_epsilon
from segscore.graphs.ctc import Gaps, build_token_loop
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
    """Turns word graphs into unit graphs, spelling each word once. Use one for each thread."""

    def __init__(self, context: ContextDependency, lexicon: Lexicon) -> None:
        self._context = context
        self._lexicon = lexicon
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
        """Compile a word graph, whose states keep their numbers.

        Silence is optional round every word, and the filler stands in for unknown words.

        Args:
            words: What may be said.
            lm_weight: Multiplies the log probabilities of its arcs and of pronunciations.
            word_cost: Is taken from a path's score for each word.
        """
        out = Builder(words.states, self._steps)
        pauses = {0}
        leaving: dict[int, list[_Entry]] = defaultdict(list)
        passing: dict[int, list[Exit]] = defaultdict(list)
        for source, target, label, weight in words.arcs:
            if not isinstance(label, str):
                passing[source].append(
                    make_epsilon(target, weight * lm_weight, self._number_label(label))
                )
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

    def build_lexicon_tree(self, words: Sequence[str]) -> LexiconTree:
        """Build the prefix tree of `words`. Of homophones that tie, the earlier wins."""
        listed = ((v, i) for i, word in enumerate(words) for v in self._list_variants(word))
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
        """Build the graph of any sequence of phones, each in any of its contexts."""
        out = Builder(1, self._steps)
        out.add(0, 0, SILENCE, 0.0)
        for phone in self._context.phones:
            start = out.add_state()
            out.add(0, start, NO_UNIT, -phone_cost)
            sources = [start]  # where a path may be before the slot
            for slot in self._context.slots:
                networks = dict.fromkeys(rule.network for rule in slot.get(phone, ())) or {(): None}
                merged = out.add_state()
                for source in sources:
                    for network in filter(None, networks):
                        step = self._number_step(Step(network, phone if source == start else None))
                        out.attach(source, out.add_step(step, [make_epsilon(merged)]))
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
                (variant.steps, [make_epsilon(target, weight, variant.label, leaf)])
                for variant, weight, target, leaf in entries
            ]
            out.attach(state, out.build_tree(branches))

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
            return make_epsilon(gaps.find_gap(unit, target), weight, variant.label, leaf)

        def make_branch(entry: _Entry) -> Branch:
            if steps := entry.variant.steps:
                topology = self._steps[steps[-1]][0]
                return steps, [add_word_arc(entry, topology[0][2])]
            return (), build_token_loop(
                out, tokens, label_letter, functools.partial(add_word_arc, entry)
            )

        def label_letter(token: str) -> int:
            return self._number_label(PhoneStart(token, spelt=True))

        trees = {
            state: out.build_tree(list(map(make_branch, entries)))
            for state, entries in leaving.items()
        }
        for state, exits in trees.items():
            out.attach(state, exits)
        gaps.close(trees, {e.target for entries in leaving.values() for e in entries}, finals)

    def _connect_across_words(
        self, out: Builder, leaving: dict[int, list[_Entry]], passing: dict[int, list[Exit]]
    ) -> None:
        """Join words in a junction for each (state, last phone, next phone), or in a pause."""
        starting: dict[tuple[int, str], list[_Entry]] = defaultdict(list)
        for state, entries in leaving.items():
            for entry in entries:
                starting[state, "".join(entry.variant.phones[:1])].append(entry)
        following = _find_next_phones([*starting], passing)
        junctions: dict[tuple[int, str, str], int] = {}
        tails: dict[tuple[str, str, str, int], int] = {}
        bodies: dict[tuple[int, str], list[tuple[str, Sequence[Exit]]]] = {}
        waiting: list[tuple[int, str, str]] = []
        end = self._number_label(WordEnd())

        def find_junction(state: int, left: str, right: str) -> int:
            key = (state, left, right)
            if key not in junctions:
                junctions[key] = out.add_state()
                waiting.append(key)
            return junctions[key]

        def add_word_arc(entry: _Entry, left: str) -> Exit:
            """Make the arc that names a word, into its last phone."""
            (_, _, phones, _, label), weight, target, leaf = entry
            key = (left, phones[-1], word_places(len(phones))[-1], target)
            if key not in tails:
                pause = make_epsilon(target, -self._context.pause_cost, end)
                branches: list[Branch] = [(self._spell_phone(left, key[1], EDGE, key[2]), [pause])]
                for right in following.get(target, ()):
                    onward = make_epsilon(find_junction(target, key[1], right), 0.0, end)
                    branches.append((self._spell_phone(left, key[1], right, key[2]), [onward]))
                exits = out.build_tree(branches)
                out.attach(tails.setdefault(key, out.add_state()), exits)
            return make_epsilon(tails[key], weight, label, leaf)

        def build_heads(state: int, left: str, first: str) -> Sequence[Exit]:
            entries = starting.get((state, first), [])
            if (state, first) not in bodies:
                seconds: dict[str, list[Branch]] = defaultdict(list)
                for entry in entries:
                    phones = entry.variant.phones
                    if len(phones) > 1:
                        seconds[phones[1]].append(
                            (entry.variant.steps, [add_word_arc(entry, phones[-2])])
                        )
                short = [entry for entry in entries if len(entry.variant.phones) == 1]
                bodies[state, first] = [(s, out.build_tree(b)) for s, b in seconds.items()]
                starting[state, first] = entries = short
            branches: list[Branch] = [((), [add_word_arc(entry, left)]) for entry in entries]
            branches += [
                (self._spell_phone(left, first, s, BEGIN), e) for s, e in bodies[state, first]
            ]
            return out.build_tree(branches)

        for (state, first), entries in list(starting.items()):
            if first:
                out.add(state, find_junction(state, EDGE, first), NO_UNIT, 0.0)
            for variant, weight, target, _ in () if first else entries:  # an OOV is like a pause
                out.attach(
                    state,
                    out.add_step(variant.steps[0], [make_epsilon(target, weight, variant.label)]),
                )
        while waiting:
            state, left, first = key = waiting.pop()
            exits = build_heads(state, left, first)
            out.attach(junctions[key], exits)
            if exits and (high := max(each[5] for each in exits)):
                out.spans[junctions[key]] = min(each[4] for each in exits), high
            for target, _, weight, label, _, _ in passing.get(state, ()) if left else ():
                if first in following.get(target, ()):
                    out.add(
                        junctions[key], find_junction(target, left, first), NO_UNIT, weight, label
                    )

    def _expand_word(
        self, out: Builder, source: int, word: str, target: int
    ) -> list[tuple[int, _Variant, int]]:
        """List a word's ways between two states. A token such as 1965 adds states to pause in."""
        forms = self._lexicon.entries.get(word)
        if not isinstance(forms, SpokenForms):
            return [(source, variant, target) for variant in self._list_variants(word)]
        states = {START: source, END: target}
        for inner in sorted({arc.target for arc in forms.arcs} - {END}):
            states[inner] = out.add_state()
            out.add(states[inner], states[inner], SILENCE, 0.0)
        ways = []
        for a, b, variants in forms.arcs:
            kind = Word if b == END else WordPart
            ways += [(states[a], self._make_variant(word, *v, kind), states[b]) for v in variants]
        return ways

    def _list_variants(self, word: str) -> list[_Variant]:
        if word not in self._words:
            listed = self._lexicon.entries.get(word) or [((), 0.0)]
            self._words[word] = [self._make_variant(word, v[0], v[1], Word) for v in listed]
        return self._words[word]

    def _make_variant(
        self, word: str, phones: tuple[str, ...], weight: float, kind: type[Word | WordPart]
    ) -> _Variant:
        padded = (EDGE, *phones, EDGE)
        across = self._context.across_words and bool(phones)
        contexts = [*zip(padded, phones, padded[2:], word_places(len(phones)), strict=False)]
        steps = sum((self._spell_phone(*c) for c in (contexts[1:-1] if across else contexts)), ())
        if not (across or steps or phones == ANY_TOKENS):
            steps = (self._number_step(self._oov),)
        label = self._number_label(kind(word, phones, not across))
        return _Variant(phones[: 2 * across], steps, phones, weight, label)

    def _spell_phone(self, left: str, phone: str, right: str, place: str) -> tuple[int, ...]:
        key = (left, phone, right, place)
        steps = self._contexts.get(key)
        if steps is None:
            steps = tuple(map(self._number_step, self._context.in_context(*key)))
            self._contexts[key] = steps
        return steps

    def _number_step(self, step: Step) -> int:
        if step not in self._numbers:
            self._numbers[step] = len(self._steps)
            inner = max(max(arc[:2]) for arc in step.network) - 1
            label = 0 if step.opens is None else self._number_label(PhoneStart(step.opens))
            self._steps.append((step.network, inner, label))
        return self._numbers[step]

    def _number_label(self, symbol: Label) -> int:
        key = (type(symbol), symbol)  # as tuples, a phone and a skipped word can be equal
        if symbol is not None and key not in self._labels:
            self._labels[key] = len(self._symbols)
            self._symbols.append(symbol)
        return self._labels.get(key, 0)


def _find_next_phones(
    starts: list[tuple[int, str]], passing: dict[int, list[Exit]]
) -> dict[int, dict[str, None]]:
    """Find the phones that can come next in each state, from those that start words there."""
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
