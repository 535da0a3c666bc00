"""Forced alignment in the strict sense: these words take these frames, however badly they fit."""

from collections.abc import Sequence

import numpy as np

from segscore.alignment.parts import Gap, Part
from segscore.alignment.recording import Recording
from segscore.alignment.searches import Searching

_WINDOWS = 4  # that one search takes


def force_words(
    recording: Recording, gap: Gap, owned: Gap | None = None, words: Sequence[str] | None = None
) -> Searching[Part | None]:
    """Place all of the gap's words, or else these `words`. None means that they are too many.

    They should take all the sound in the frames of `owned`.

    The search is exact, since a beam would lose its place in speech that fits badly. A long gap
    goes a stretch at a time. Each stretch gets its share of the phones, and only its first half is
    kept, so a wrong share moves no word that is kept.
    """
    words = recording.words[gap.first : gap.last] if words is None else words
    phones = np.cumsum([len(recording.get_phones(word)) or 1 for word in words])
    loud = np.cumsum(recording.item.loud[gap.start : gap.end] + 0.01)
    most = _WINDOWS * recording.window
    parts: list[Part] = []
    rest = gap
    while rest.frames > most and rest.words:
        done, passed = rest.first - gap.first, rest.start - gap.start
        share = (loud[passed + most] - loud[passed]) / (loud[-1] - loud[passed])
        ahead = phones[done:] - (phones[done - 1] if done else 0)
        count = int(np.searchsorted(ahead, share * ahead[-1]))
        stretch = Gap(rest.start, rest.start + most, rest.first, rest.first + count)
        part = yield from recording.search_forcibly(stretch, words[done : done + count], owned)
        if not part:
            return None
        middle = rest.start + most // 2
        kept = [said for said in part.words if said.word.start < middle]
        end = max(middle, int(kept[-1].word.end)) if kept else middle
        parts.append(part.within(rest.start, end, rest.first, kept))
        rest = rest._replace(start=end, first=rest.first + len(kept))
    last = yield from recording.search_forcibly(rest, words[rest.first - gap.first :], owned)
    return last and Part.join([*parts, last])
