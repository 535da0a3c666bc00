"""The gaps between anchors: which of their words were said, and which sound has no words."""

import itertools
import math

from segscore.alignment.judging import Judge
from segscore.alignment.parts import Gap, Part
from segscore.alignment.recording import FEW_WORDS, Recording, skip_word
from segscore.alignment.searches import Searching
from segscore.kernels.segment_scores.aligned import DURATION, START, UNIT
from segscore.models.context import FILLER

_CHANCE_PHONES = 10  # fewer than this fit somewhere in any long stretch of speech
_MOST_REPLACED = 3  # words that keep their place, whatever was said in it
_UNKNOWN_PHONES = 8
# Seconds: the most that replaced words take, for each phone and besides; and what is searched
# around them.
_FOR_A_PHONE = 0.2
_BESIDES = 0.8
_AROUND = 0.1


def repair_gap(recording: Recording, gap: Gap) -> Searching[list[Part]]:
    """Parts that cover the gap. With hints, each cue is looked for near its own time."""
    if not (hints := recording.hints):
        return [(yield from _repair(recording, gap))]
    parts = []
    frame = gap.start
    for scene in [*hints.scenes(gap, FEW_WORDS), Gap(gap.end, gap.end, gap.last, gap.last)]:
        for piece in (Gap(frame, scene.start, scene.first, scene.first), scene):
            if piece.frames or piece.words:
                parts.append((yield from _repair(recording, piece)))
        frame = scene.end
    if not hints.corrected and (missed := sum(_count_misses(recording.judge, p) for p in parts)):
        unhinted = yield from _repair(recording, gap)
        return [unhinted] if _count_misses(recording.judge, unhinted) < missed else parts
    return parts


def _count_misses(judge: Judge, part: Part) -> int:
    return len(judge.find_poor_fits(part.words)) + sum(not said.phones for said in part.words)


def _repair(recording: Recording, gap: Gap) -> Searching[Part]:
    part = yield from recording.search_leniently(gap)
    _drop_chance_matches(part)
    for first, last, start, end in _find_unplaced_runs(part):
        yield from _fill(recording, part, Gap(start, end, first, last))
    return part


def _drop_chance_matches(part: Part) -> None:
    """Skip the few words that lie amid other sound, if the words next to them were not said."""
    words, first = part.words, 0
    sounds = [each.start for each in part.extra]
    for last in range(1, len(words) + 1):
        if not words[first].phones:
            first = last
            continue
        start, end = words[first].word.start, words[last - 1].word.end
        later = next((w.word.start for w in words[last:] if w.phones), part.end)
        followed = any(end <= sound < later for sound in sounds)
        if last < len(words) and words[last].phones and not followed:
            continue
        earlier = next((w.word.end for w in words[:first][::-1] if w.phones), part.start)
        amid = followed and any(earlier <= sound < start for sound in sounds)
        alone = not all(w.phones for w in words[max(first - 1, 0) : last + 1])
        if amid and alone and sum(len(w.phones) for w in words[first:last]) < _CHANCE_PHONES:
            words[first:last] = [skip_word(w.word.symbol) for w in words[first:last]]
        first = last


def _find_unplaced_runs(part: Part) -> list[tuple[int, int, int, int]]:
    """Each run of words that were skipped or are unknown, and the frames that it has."""
    runs, first = [], 0
    for heard, group in itertools.groupby(part.words, lambda said: bool(said.pronunciation)):
        last = first + len(list(group))
        if not heard and last - first <= FEW_WORDS:
            start = part.words[first - 1].word.end if first else part.start
            end = part.words[last].word.start if last < len(part.words) else part.end
            runs.append((part.first + first, part.first + last, start, end))
        first = last
    return runs


def _fill(recording: Recording, part: Part, gap: Gap) -> Searching[None]:
    """If something of about their length was said in the place of these words, give it to them."""
    starts = part.segments[:, START]
    sound = part.segments[
        (part.segments[:, UNIT] == FILLER) & (starts >= gap.start) & (starts < gap.end)
    ]
    if not len(sound):
        return
    start, end = int(sound[0, START]), int(sound[-1, START] + sound[-1, DURATION])
    words = recording.words[gap.first : gap.last]
    phones = sum(len(recording.get_phones(word)) or _UNKNOWN_PHONES for word in words)
    if (end - start) * recording.shift > _BESIDES + _FOR_A_PHONE * phones:
        return
    around = round(_AROUND / recording.shift)
    gap = gap._replace(start=max(start - around, gap.start), end=min(end + around, gap.end))
    forced = yield from recording.search_strictly(gap, closed=True, beam=math.inf)
    few = gap.words <= _MOST_REPLACED
    if forced and forced.last == gap.last and (few or recording.judge.is_plausible(forced)):
        part.words[gap.first - part.first : gap.last - part.first] = forced.words
        part.extra[:] = [each for each in part.extra if not gap.start <= each.start < gap.end]
