"""The times of subtitles as hints. They may be early, late or drifting, so anchors correct them."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from segscore.alignment.parts import Gap, Part

_SLACK = 1.0  # seconds that a cue may be out by
_NEAREST = 5  # anchored cues, which give the offset of a gap


class Hints:
    def __init__(self, times: Sequence[tuple[float, float]], first: int, shift: float) -> None:
        """`times` are those of each word's cue, and frame 0 is `first` frames into them."""
        self._frames, self._slack = np.array(times) / shift - first, _SLACK / shift
        self._opens = np.append(True, (self._frames[1:] != self._frames[:-1]).any(1))
        self._anchored, self._offsets = np.zeros(0, np.int64), np.zeros(0)

    @property
    def corrected(self) -> bool:
        return bool(len(self._offsets))

    def correct(self, anchors: Sequence[Part]) -> None:
        """Learn how late the speech is, from the anchored words that open a cue."""
        starts = {
            place: said.word.start
            for anchor in anchors
            for place, said in enumerate(anchor.words, anchor.first)
            if self._opens[place]
        }
        self._anchored = np.array(list(starts), np.int64)
        self._offsets = np.array(list(starts.values())) - self._frames[self._anchored, 0]

    def scenes(self, gap: Gap, most: int | None = None) -> Iterator[Gap]:
        """`gap`'s words, divided where the cues pause, and at cues if there are over `most`."""
        edges, low = [gap.first], gap.start
        for place in range(gap.first + 1, gap.last):
            pause = self._frames[place, 0] - self._frames[place - 1, 1]
            crowded = most is not None and place - edges[-1] >= most // 2 and gap.words > most
            if self._opens[place] and (pause > 2 * self._slack or crowded):
                edges.append(place)
        for first, last in itertools.pairwise([*edges, gap.last] if gap.words else []):
            offset, cues = self._estimate_offset(first), self._frames[first:last]
            start, end = cues.min() - self._slack, cues.max() + self._slack
            if last < gap.last:
                end = min(end, (cues.max() + self._frames[last, 0]) / 2)
            start = min(max(round(start + offset), low), gap.end)
            low = min(max(round(end + offset), start), gap.end)
            yield Gap(start, low, first, last)

    def _estimate_offset(self, word: int) -> float:
        nearest = np.argsort(np.abs(self._anchored - word), kind="stable")[:_NEAREST]
        return float(np.median(self._offsets[nearest])) if self.corrected else 0.0
