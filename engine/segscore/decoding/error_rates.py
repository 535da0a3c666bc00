"""Word and character error rates, totalled one utterance at a time."""

import operator
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from rapidfuzz.distance import Levenshtein

from segscore.decoding.normalising import normalise_pair, strip_marks
from segscore.lexicons.lexicon import fold
from segscore.text.transcripts import is_tag

Pair = tuple[str | None, str | None]  # reference, hypothesis; None on the side that lacks a word


class Errors(NamedTuple):
    """The edits that turn a reference of `length` tokens into a hypothesis."""

    substitutions: int = 0
    deletions: int = 0
    insertions: int = 0
    length: int = 0

    @property
    def total(self) -> int:
        return self.substitutions + self.deletions + self.insertions

    @property
    def rate(self) -> float | None:
        """Errors for each reference token; None when there is no reference token."""
        return self.total / self.length if self.length else None


def align_words(reference: Sequence[str], hypothesis: Sequence[str]) -> list[Pair]:
    """Return a least-edit alignment, matches included. Case and punctuation do not count."""
    pairs: list[Pair] = []
    for tag, i, i_end, j, j_end in Levenshtein.opcodes(
        *_number_words(reference, hypothesis)
    ).as_list():
        if tag == "delete":
            pairs += [(word, None) for word in reference[i:i_end]]
        elif tag == "insert":
            pairs += [(None, word) for word in hypothesis[j:j_end]]
        else:
            pairs += zip(reference[i:i_end], hypothesis[j:j_end], strict=True)
    return pairs


def is_error(pair: Pair) -> bool:
    """Whether an aligned pair is a substitution, a deletion or an insertion. A noise is none."""
    said, heard = ("" if word is None or is_tag(word) else _simplify(word) for word in pair)
    return said != heard


@dataclass
class ErrorRates:
    """Running totals. Memory grows with the number of distinct confusions, not of utterances."""

    words: Errors = field(default_factory=Errors)
    characters: Errors = field(default_factory=Errors)  # spaces are not characters
    utterances: int = 0
    wrong_utterances: int = 0
    confusions: Counter[Pair] = field(default_factory=Counter)

    def add(self, reference: Sequence[str], hypothesis: Sequence[str]) -> Errors:
        """Count one utterance, given as words, and return its own word errors.

        Both sides are normalised first. Tags such as `[laughter]` are left out, as in Kaldi.
        """
        if isinstance(reference, str) or isinstance(hypothesis, str):
            raise TypeError("give lists of words, not strings: see text.transcripts.tokenise")
        reference, hypothesis = normalise_pair(reference, hypothesis)
        pairs = align_words(reference, hypothesis) if reference != hypothesis else []
        wrong = [pair for pair in pairs if pair[0] != pair[1] and is_error(pair)]
        deletions = sum(heard is None for _, heard in wrong)
        insertions = sum(said is None for said, _ in wrong)
        errors = Errors(len(wrong) - deletions - insertions, deletions, insertions, len(reference))
        self.words = _sum(self.words, errors)
        self.characters = _sum(self.characters, _count_character_errors(reference, hypothesis))
        self.utterances += 1
        self.wrong_utterances += bool(wrong)
        self.confusions.update(wrong)
        return errors

    def include(self, other: "ErrorRates") -> None:
        """Add the totals of other utterances."""
        self.words = _sum(self.words, other.words)
        self.characters = _sum(self.characters, other.characters)
        self.utterances += other.utterances
        self.wrong_utterances += other.wrong_utterances
        self.confusions.update(other.confusions)

    def metrics(self) -> dict[str, float | int | None]:
        """The totals as `metrics.json` holds them. Rates are fractions, not percentages."""
        return {
            "wer": self.words.rate,
            "cer": self.characters.rate,
            "ser": self.wrong_utterances / self.utterances if self.utterances else None,
            "substitutions": self.words.substitutions,
            "deletions": self.words.deletions,
            "insertions": self.words.insertions,
            "reference_words": self.words.length,
            "reference_characters": self.characters.length,
        }


def _simplify(word: str) -> str:
    return fold(word if word.isalnum() else strip_marks(word))


def _number_words(*sequences: Sequence[str]) -> tuple[list[int], list[int]]:
    # rapidfuzz compares words by their hashes; numbers cannot collide.
    numbers: dict[str, int] = {}
    first, second = ([numbers.setdefault(_simplify(w), len(numbers)) for w in s] for s in sequences)
    return first, second


def _count_character_errors(reference: Sequence[str], hypothesis: Sequence[str]) -> Errors:
    said, heard = fold("".join(reference)), fold("".join(hypothesis))
    tags = [edit.tag for edit in Levenshtein.editops(said, heard)] if said != heard else []
    return Errors(tags.count("replace"), tags.count("delete"), tags.count("insert"), len(said))


def _sum(first: Errors, second: Errors) -> Errors:
    return Errors._make(map(operator.add, first, second))
