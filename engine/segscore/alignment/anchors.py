"""Anchors: the runs of words that surely lie where a search put them.

The text is followed a window at a time. Where it stops fitting, the phones that are heard next are
looked up in the whole of it, so an omission of any length on either side is passed. The anchors
that agree in order are kept, and a large gap between two is searched again with its own words.
"""

from segscore.alignment.parts import Gap, Part, fill_with_gaps, select_in_order
from segscore.alignment.recording import FEW_WINDOWS, FEW_WORDS, Recording
from segscore.alignment.searches import Searching

# That a window is offered.
_WORDS_A_SECOND = 4.0
_SPARE_WORDS = 12
_LEAST_SOUGHT = 4  # words; fewer would be found anywhere
_STEP = 2.0  # seconds that are passed over after a false match
_BLOCK = 8.0  # seconds that are recognised at a time


def find_anchors(recording: Recording) -> Searching[list[Part | Gap]]:
    """The whole recording, as anchors and the gaps between them."""
    whole = recording.whole
    anchors: list[Part] = []
    for scene in recording.hints.scenes(whole) if recording.hints else ():
        found = yield from _follow(recording, scene, lost=False, seeking=False)
        anchors += filter(recording.judge.is_anchor, found)
    if anchors:
        return (yield from _place_gaps(recording, whole, anchors))
    return (yield from _place(recording, whole, lost=False))


def _place(recording: Recording, gap: Gap, lost: bool) -> Searching[list[Part | Gap]]:
    anchors = select_in_order((yield from _follow(recording, gap, lost, seeking=True)))
    return (yield from _place_gaps(recording, gap, anchors)) if anchors else [gap]


def _place_gaps(
    recording: Recording, whole: Gap, anchors: list[Part]
) -> Searching[list[Part | Gap]]:
    pieces: list[Part | Gap] = []
    for piece in fill_with_gaps(whole, anchors):
        if isinstance(piece, Gap) and _is_large(recording, piece.words, piece.frames):
            pieces += yield from _place(recording, piece, lost=True)
        else:
            pieces.append(piece)
    return pieces


def _is_large(recording: Recording, words: int, frames: int) -> bool:
    """Whether a lenient search would leave out its middle, and something might be found there."""
    if frames * recording.shift < _STEP or words < _LEAST_SOUGHT:
        return False
    return words > FEW_WORDS or frames > FEW_WINDOWS * recording.window


def _follow(recording: Recording, gap: Gap, lost: bool, seeking: bool) -> Searching[list[Part]]:
    """Anchors in order of time. With `seeking`, their words may be in any order."""
    anchors: list[Part] = []
    frame, word, unplaced = gap.start, gap.first, gap.words
    while frame < gap.end:
        first, continues = word, not lost and word < gap.last
        if not continues:
            if not (seeking and _is_large(recording, unplaced, gap.end - frame)):
                break
            if not (found := (yield from _seek(recording, gap._replace(start=frame), word))):
                break
            frame, first = found
        window = _choose_window(recording, Gap(frame, gap.end, first, gap.last))
        closed = (window.end, window.last) == (gap.end, gap.last)
        part = yield from recording.search_strictly(window, closed)
        runs = part and recording.judge.find_trusted(
            part, continues, closed and part.last == gap.last
        )
        if runs:
            anchors += runs
            frame, word, lost = runs[-1].end, runs[-1].last, False
            unplaced -= sum(len(run.words) for run in runs)
        elif continues and runs is not None and window.end < gap.end:  # a long pause
            frame += 3 * window.frames // 4
        else:
            frame, lost = frame + (0 if continues else round(_STEP / recording.shift)), True
    return anchors


def _choose_window(recording: Recording, rest: Gap) -> Gap:
    end = rest.end if rest.frames <= 1.5 * recording.window else rest.start + recording.window
    most = round((end - rest.start) * recording.shift * _WORDS_A_SECOND) + _SPARE_WORDS
    most *= 2 if end == rest.end else 1
    return Gap(rest.start, end, rest.first, min(rest.first + most, rest.last))


def _seek(recording: Recording, gap: Gap, expected: int) -> Searching[tuple[int, int] | None]:
    """The frame and the word at which the gap's sound next seems to match any of its text."""
    block, earlier = round(_BLOCK / recording.shift), list[tuple[str, int]]()
    for start in range(gap.start // block * block, gap.end, block):
        heard = yield from recording.recognize_phones(
            start, min(start + block, recording.whole.end)
        )
        latest = [(phone, frame) for phone, frame in heard if gap.start <= frame < gap.end]
        both, earlier = earlier + latest, latest
        phones = [phone for phone, _ in both]
        if match := recording.text.find(phones, gap.first, gap.last, expected):
            return both[match.heard][1], match.word
    return None
