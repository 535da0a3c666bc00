"""Level III: phones classed into phonemes, with rules that choose a phone by its neighbours."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from segscore.discovery.agreement import compare_strings, measure_disagreement
from segscore.discovery.merging import Sounds, merge_stepwise, renumber_classes
from segscore.discovery.networks import PhoneInventory, Transcriptions, rename_phones
from segscore.discovery.phones import transcribe_samples
from segscore.discovery.samples import Sample
from segscore.models.context import EDGE, ContextDependency, ContextRule, Topology
from segscore.training.trainer import Trainer

Context = tuple[int, int, int]  # left neighbour, phoneme, right neighbour; -1 is the word's edge
_MOST_CANDIDATES = 32
_TOLERANCE = 1.3  # the fewest phonemes win that have at most this times the least disagreement


@dataclass(frozen=True)
class Phonemes:
    words: Transcriptions
    choices: dict[Context, int]  # the phone of each context in `words`
    classes: np.ndarray  # [P] each phone's phoneme
    disagreement: float

    @property
    def count(self) -> int:
        return 1 + max(map(max, self.words.values()))

    def spell_in_phones(self) -> Transcriptions:
        return {
            w: tuple(self.choices[c] for c in _list_contexts(own)) for w, own in self.words.items()
        }


def find_phonemes(
    trainer: Trainer, phones: PhoneInventory, sounds: Sounds, judges: Sequence[Sample], most: int
) -> Phonemes:
    """Find at most `most` phonemes (III-c), unless so few cannot keep words apart (III-d)."""
    steps = list(merge_stepwise(sounds, phones.words))
    steps = steps[min(max(phones.count - most, 0), len(steps) - 1) :]
    candidates = [renumber_classes(step) for step in steps[:: -(-len(steps) // _MOST_CANDIDATES)]]
    heard = transcribe_samples(trainer, phones, judges)
    words = np.array([each.word for each in judges])
    scores = []
    for classes in candidates:
        costs = 1.0 * (classes != classes[:, None])
        scores.append(
            measure_disagreement(compare_strings(heard, costs, trainer.machine.runtime), words)
        )
    best = max(i for i, score in enumerate(scores) if score <= _TOLERANCE * min(scores))
    spelt = rename_phones(phones.words, candidates[best])
    return Phonemes(spelt, choose_phones(spelt, phones.words), candidates[best], scores[best])


def choose_phones(phonemes: Transcriptions, phones: Transcriptions) -> dict[Context, int]:
    """Choose the commonest phone for each context, since no rule can part two that share one."""
    votes: dict[Context, Counter[int]] = defaultdict(Counter)
    for word, own in phonemes.items():
        for context, phone in zip(_list_contexts(own), phones[word], strict=True):
            votes[context][phone] += 1
    return {context: own.most_common(1)[0][0] for context, own in votes.items()}


def make_context_rules(
    choices: Mapping[Context, int], networks: Sequence[Topology], names: Sequence[str]
) -> ContextDependency:
    """Make rules that give each context its phone, and any other one of the phoneme's (III-b).

    A rule names one side alone where that is enough, so that it also holds in new words.
    """
    around = [*names, EDGE]
    seen: dict[int, dict[tuple[str, str], int]] = defaultdict(dict)
    for (left, phoneme, right), phone in sorted(choices.items()):
        seen[phoneme][around[left], around[right]] = phone
    return ContextDependency(
        ({names[p]: tuple(_make_rules(seen[p], networks)) for p in sorted(seen)},)
    )


def _make_rules(
    seen: dict[tuple[str, str], int], networks: Sequence[Topology]
) -> Iterator[ContextRule]:
    usual, *others = (phone for phone, _ in Counter(seen.values()).most_common())
    for phone in others:
        own = {pair for pair, chosen in seen.items() if chosen == phone}
        seen = {pair: chosen for pair, chosen in seen.items() if chosen != phone}
        if lefts := {left for left, _ in own} - {left for left, _ in seen}:
            yield ContextRule(networks[phone], frozenset(lefts), None)
            own = {pair for pair in own if pair[0] not in lefts}
        if rights := {right for _, right in own} - {right for _, right in seen}:
            yield ContextRule(networks[phone], None, frozenset(rights))
            own = {pair for pair in own if pair[1] not in rights}
        for left in sorted({left for left, _ in own}):
            after = frozenset(right for before, right in own if before == left)
            yield ContextRule(networks[phone], frozenset([left]), after)
    yield ContextRule(networks[usual])


def _list_contexts(phonemes: tuple[int, ...]) -> list[Context]:
    return list(zip((-1, *phonemes), phonemes, (*phonemes[1:], -1), strict=False))
