"""A second look at an alignment, in favour of its text.

The first searches believe the model: they skip a word that fits worse than the filler does. That
finds the paragraphs that nobody read, but it also drops the words of a learner, a singer or anyone
in a hurry. So here a word stays unspoken only if the audio has no room for it.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from segscore.alignment.forcing import force_words
from segscore.alignment.parts import Gap, Part
from segscore.alignment.recording import Recording
from segscore.alignment.searches import Searching
from segscore.decoding.parses import Said
from segscore.graphs.labels import FILLER_PHONE
from segscore.text.transcripts import is_tag

_NEIGHBOURS = 2  # words on each side of a run, which move to make room for it
_UNKNOWN_PHONES = 4  # that a word without a pronunciation counts for
# Seconds of sound for each phone.
_LEAST_ROOM = 0.025  # less is no room for the words
_USUAL_ROOM = 0.4  # up to this, as in song, all the sound is theirs
_MOST_ROOM = 0.6  # more is music or other speech
# A run of no more than these may have been swallowed by its neighbours, and needs no room.
_SWALLOWED_WORDS = 3
_SWALLOWED_PHONES = 10
_MOST_LOSS = 40.0  # of score, for each phone that is squeezed in
_LONGEST_AMID_SOUND = 3  # words that are looked for amid far more sound than they need
_LONGEST_TRUSTED = 24  # words; a longer run must show that it was said
# Right words beat the same words in reverse by this times the root of their phones. Wrong ones
# differ by chance, with a deviation of under a third of it.
_LEAD = 80.0
_DRAWN_OUT = 0.3  # seconds of one phone, beside which a hesitation is looked for
_SLOWER = 4  # it must also be this many times as long as the usual phone near it
_NEARBY = 5  # words on each side
_UNKNOWN_SECONDS = 0.5  # the most that a letter of an unknown word takes
_LEAST_SOUND = 0.05  # seconds; a shorter burst is a click


def revise(recording: Recording, whole: Part) -> Searching[tuple[Part, set[int]]]:
    """Return the revised alignment, and the places of the words that had to be forced into it."""
    skipped = {i for i, said in enumerate(whole.words) if not said.phones}
    for cluster in _cluster_runs(whole):
        whole = yield from _place_runs(recording, whole, cluster)
        # Short runs beside a paragraph that was not said are parted from it only by chance.
        if len(cluster) > 1 and max(map(len, cluster)) <= _LONGEST_TRUSTED:
            for run in cluster:
                whole = yield from _place_runs(recording, whole, [run])
    for run in list(_find_runs(whole)):
        whole = yield from _place_repeat(recording, whole, run)
    if recording.settings.strict:
        whole = yield from _place_all(recording, whole)
    whole = yield from _part_hesitations(recording, whole, skipped)
    _widen_unknown_words(recording, whole)
    return whole, {i for i in skipped if whole.words[i].pronunciation}


def _find_runs(whole: Part) -> Iterator[range]:
    """Yield the places of each run of skipped words."""
    first = 0
    for spoken, group in itertools.groupby(whole.words, lambda said: bool(said.phones)):
        last = first + len(list(group))
        if not spoken:
            yield range(first, last)
        first = last


def _cluster_runs(whole: Part) -> list[list[range]]:
    """Group the runs that are so close that the words between them may be in the wrong place."""
    clusters: list[list[range]] = []
    for run in _find_runs(whole):
        if clusters and run.start - clusters[-1][-1].stop <= 2 * _NEIGHBOURS:
            clusters[-1].append(run)
        else:
            clusters.append([run])
    return clusters


def _count_phones(recording: Recording, words: Sequence[str]) -> int:
    return sum(len(recording.get_phones(word)) or _UNKNOWN_PHONES for word in words)


def _measure_room(recording: Recording, whole: Part, place: Gap) -> float:
    """Return the seconds of sound in a place."""
    return recording.find_sound(whole, place).sum() * recording.shift


def _place_runs(recording: Recording, whole: Part, runs: Sequence[range]) -> Searching[Part]:
    """Force these runs, and the words between them, into their place if it can be theirs."""
    if any(whole.words[i].phones for run in runs for i in run):
        return whole
    place = whole.find_place(runs[0].start, runs[-1].stop)
    words = recording.words[place.first : place.last]
    phones = _count_phones(recording, words)
    room = _measure_room(recording, whole, place)
    swallowed = len(words) <= _SWALLOWED_WORDS and phones <= _SWALLOWED_PHONES
    cramped = room < _LEAST_ROOM * phones
    if cramped and not swallowed:
        return whole
    crowded = room > _MOST_ROOM * phones + 1 and not any(map(is_tag, words))
    if crowded and len(words) > _LONGEST_AMID_SOUND:
        return whole
    doubtful = max(map(len, runs)) > _LONGEST_TRUSTED
    gap = _add_neighbours(whole, place, 0 if doubtful else _NEIGHBOURS)
    owned = place if room <= _USUAL_ROOM * (phones + 1) else None
    forced = yield from force_words(recording, gap, owned)
    if forced and cramped:
        loss = whole.within(gap.start, gap.end, gap.first, []).scores.sum() - forced.scores.sum()
        if loss > _MOST_LOSS * recording.score_scale * phones:
            return whole
    if forced and doubtful:
        control = yield from force_words(recording, gap, owned, words[::-1])
        lead = _LEAD * recording.score_scale * math.sqrt(phones)
        if control and forced.scores.sum() - control.scores.sum() < lead:
            return whole
    return whole.splice(forced) if forced else whole


def _place_repeat(recording: Recording, whole: Part, run: range) -> Searching[Part]:
    """A phrase that is said twice may have taken its twin's sound, and left its own beyond it."""
    count, words = len(run), recording.words[run.start : run.stop]
    if count > _LONGEST_TRUSTED:
        return whole
    phones = _count_phones(recording, words)
    for twin, beyond in (run.start - count, run.start - count), (run.stop, run.stop + count):
        same = twin >= 0 and recording.words[twin : twin + count] == words
        if not (same and all(said.phones for said in whole.words[twin : twin + count])):
            continue
        room = _measure_room(recording, whole, whole.find_place(beyond, beyond))
        if _LEAST_ROOM * phones <= room <= _USUAL_ROOM * phones:
            both = whole.find_place(min(twin, run.start), max(twin + count, run.stop))
            if forced := (yield from force_words(recording, both, both)):
                return whole.splice(forced)
    return whole


def _place_all(recording: Recording, whole: Part) -> Searching[Part]:
    """Give every word time, moving as many of its neighbours as that takes."""
    while run := next(_find_runs(whole), None):
        place, reach = whole.find_place(run.start, run.stop), _NEIGHBOURS
        while True:
            first, last = max(place.first - reach, 0), min(place.last + reach, whole.last)
            gap = whole.find_place(first, last)
            if forced := (yield from force_words(recording, gap)):
                whole = whole.splice(forced)
                break
            if gap.words == len(whole.words):  # the recording is too short
                return whole
            reach *= 4
    return whole


def _add_neighbours(whole: Part, place: Gap, most: int) -> Gap:
    """Widen a place by up to `most` spoken words on each side, without the pauses beyond them."""
    start, end, first, last = place
    for said in whole.words[max(first - most, 0) : first][::-1]:
        if not said.phones:
            break
        start, first = int(said.word.start), first - 1
    for said in whole.words[last : last + most]:
        if not said.phones:
            break
        end, last = int(said.word.end), last + 1
    return Gap(start, end, first, last)


def _part_hesitations(recording: Recording, whole: Part, forced: set[int]) -> Searching[Part]:
    """Where a word is drawn out, see whether it has taken an "um" that the text lacks.

    An "um" would also beat any word that fits so badly that it had to be `forced`.
    """
    for i in range(len(whole.words)):
        said = whole.words[i]
        longest = max((phone.end - phone.start for phone in said.phones), default=0)
        if longest * recording.shift < _DRAWN_OUT or not said.pronunciation:
            continue
        nearby = whole.words[max(i - _NEARBY, 0) : i + _NEARBY + 1]
        usual = np.median([phone.end - phone.start for each in nearby for phone in each.phones])
        if longest < _SLOWER * usual or forced.intersection(
            range(i - _NEIGHBOURS, i + _NEIGHBOURS + 1)
        ):
            continue
        gap = _add_neighbours(whole, whole.find_place(i, i + 1), _NEIGHBOURS)
        found = yield from recording.search_for_hesitations(gap)
        if found and found.extra:
            whole = whole.splice(found)
    return whole


def _widen_unknown_words(recording: Recording, whole: Part) -> None:
    """Give each tag, and each word with no pronunciation, all the sound between its neighbours.

    The filler has a cost, and silence takes loud noise too, so a search gives them too little.
    """
    for i, said in enumerate(whole.words):
        if said.pronunciation or not said.phones:
            continue
        place = whole.find_place(i, i + 1)
        start, end = _span_sound(recording, whole, place, said)
        name = said.word.symbol
        if is_tag(name) or (end - start) * recording.shift <= 1 + _UNKNOWN_SECONDS * len(name):
            word = said.word._replace(start=start, end=end)
            whole.words[i] = Said(word, (), [word._replace(symbol=FILLER_PHONE)], said.units)
            whole.extra[:] = [each for each in whole.extra if not start <= each.start < end]


def _span_sound(recording: Recording, whole: Part, place: Gap, said: Said) -> tuple[int, int]:
    """Return the frames from the first sound in a word's place to the last, the word's included."""
    size = max(round(_LEAST_SOUND / recording.shift), 1)
    sums = np.concatenate([[0], recording.find_sound(whole, place).cumsum()])
    bursts = place.start + np.flatnonzero(sums[size:] - sums[:-size] == size)
    start, end = int(said.word.start), int(said.word.end)
    return (
        (min(start, int(bursts[0])), max(end, int(bursts[-1]) + size))
        if len(bursts)
        else (start, end)
    )
