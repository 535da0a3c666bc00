"""Pieces of an alignment: what is still to be placed, and what has been."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from segscore.decoding.parses import Said, Stretch, segment_table
from segscore.kernels.segment_scores.aligned import DURATION, START


class Gap(NamedTuple):
    """The words `first` to `last - 1`, which lie in the frames `start` to `end - 1` if anywhere."""

    start: int
    end: int
    first: int
    last: int

    @property
    def frames(self) -> int:
        return self.end - self.start

    @property
    def words(self) -> int:
        return self.last - self.first


class Part(NamedTuple):
    """A path through the frames `start` to `end - 1`, from the transcript's word `first` on."""

    start: int
    end: int
    first: int
    words: list[Said]
    extra: list[Stretch]  # sound that no word covers
    segments: np.ndarray  # [n, 3]
    gains: np.ndarray  # [n] over the filler
    scores: np.ndarray  # [n]

    @classmethod
    def empty(cls, start: int, end: int, first: int) -> "Part":
        return cls(start, end, first, [], [], segment_table(None), np.zeros(0), np.zeros(0))

    @classmethod
    def join(cls, parts: Sequence["Part"]) -> "Part":
        """Make one part of consecutive ones."""
        return cls(
            parts[0].start,
            parts[-1].end,
            parts[0].first,
            [said for part in parts for said in part.words],
            [each for part in parts for each in part.extra],
            np.concatenate([part.segments for part in parts]),
            np.concatenate([part.gains for part in parts]),
            np.concatenate([part.scores for part in parts]),
        )

    @property
    def last(self) -> int:
        return self.first + len(self.words)

    @property
    def phones(self) -> int:
        return sum(len(said.phones) for said in self.words)

    def cut(self, first: int, last: int) -> "Part":
        """Only the transcript's words `first` to `last - 1`, without the pauses around them."""
        words = self.words[first - self.first : last - self.first]
        return self.within(words[0].word.start, words[-1].word.end, first, words)

    def find_place(self, first: int, last: int) -> Gap:
        """Return the words `first` to `last - 1`, and the frames between their neighbours."""
        before = (self.words[i] for i in range(first - self.first - 1, -1, -1))
        after = (self.words[i] for i in range(last - self.first, len(self.words)))
        start = next((said.word.end for said in before if said.phones), self.start)
        end = next((said.word.start for said in after if said.phones), self.end)
        return Gap(int(start), int(end), first, last)

    def splice(self, inner: "Part") -> "Part":
        """Return this part with `inner` in the place of its words and frames.

        Sound that had no words keeps that status wherever `inner` has a pause.
        """
        before = self.within(
            self.start, inner.start, self.first, self.words[: inner.first - self.first]
        )
        after = self.within(inner.end, self.end, inner.last, self.words[inner.last - self.first :])
        taken = np.zeros(inner.end - inner.start, bool)
        for each in [said.word for said in inner.words] + inner.extra:
            taken[int(each.start) - inner.start : int(each.end) - inner.start] = True
        left = [
            each
            for each in self.extra
            if inner.start <= each.start < inner.end
            and not taken[int(each.start) - inner.start : int(each.end) - inner.start].any()
        ]
        extra = sorted(inner.extra + left, key=lambda each: each.start)
        return Part.join([before, inner._replace(extra=extra), after])

    def within(self, start: int, end: int, first: int, words: list[Said]) -> "Part":
        starts = self.segments[:, START]
        kept = (starts >= start) & (starts + self.segments[:, DURATION] <= end)
        extra = [each for each in self.extra if start <= each.start < end]
        segments, gains, scores = self.segments[kept], self.gains[kept], self.scores[kept]
        return Part(start, end, first, words, extra, segments, gains, scores)


def select_in_order(anchors: Sequence[Part]) -> list[Part]:
    """Of parts in order of time, those with the most phones whose words are in order too."""
    if all(a.last <= b.first for a, b in itertools.pairwise(anchors)):
        return list(anchors)
    lasts = np.array([anchor.last for anchor in anchors])
    totals, before = np.zeros(len(anchors)), np.full(len(anchors), -1)
    for i, anchor in enumerate(anchors):
        offers = np.append(0, totals[:i] * (lasts[:i] <= anchor.first))
        before[i], totals[i] = offers.argmax() - 1, offers.max() + anchor.phones
    chain, i = [], int(totals.argmax())
    while i >= 0:
        chain.append(anchors[i])
        i = before[i]
    return chain[::-1]


def fill_with_gaps(whole: Gap, anchors: Sequence[Part]) -> Iterator[Part | Gap]:
    """The anchors, and whatever of `whole` lies around them."""
    frame, word = whole.start, whole.first
    for anchor in anchors:
        if (frame, word) != (anchor.start, anchor.first):
            yield Gap(frame, anchor.start, word, anchor.first)
        yield anchor
        frame, word = anchor.end, anchor.last
    if (frame, word) != (whole.end, whole.last):
        yield Gap(frame, whole.end, word, whole.last)
