"""Whether words fit their frames, judged by their gain over the filler.

Right words gain about as much at every frame, and wrong ones lose. How much depends on the model,
so every threshold here is counted in frames of what the recording's own words usually gain.
"""

from collections.abc import Sequence

import numpy as np

from segscore.alignment.lenient import Leniency
from segscore.alignment.parts import Part
from segscore.decoding.parses import Said
from segscore.kernels.segment_scores.aligned import DURATION, START, UNIT
from segscore.models.acoustic import AcousticModel
from segscore.models.context import FILLER, SILENCE
from segscore.settings.search import Scoring

# Shares of the usual gain: the bar, between wrong text and right text in noise; and what is asked
# of a word. Without context across words, a model's right words vary too much to ask for either.
_BAR = 0.2
_ASKED = 0.5
_PAUSE_CREDIT = 0.2  # of the usual gain, since a pause need not fit as well as a word
_DOUBT = 10.0  # a run of segments that falls this far short of the bar
_MARGIN = 2  # words beside a doubt, which may have been dragged
_ANCHOR_PHONES = 14
_ANCHOR_GAIN = 45.0
# Seconds.
_CLEAR_PAUSE = 1.0
_LONGEST_UNKNOWN = 1.5
_COSTS = Leniency(
    skip=9, skipped_word=0.3, extra=8, extra_step=0, abrupt=4, replaced=12, mid_sentence=2
)
_NEIGHBOURS = 20  # words on each side, which say what is usual for a voice

# Training scales every model so that good speech gains this much at least. In noise it gains less,
# but varies no less.
_LEAST_USUAL = 6.0
_SHARP = 9.0  # a model that gains more is sure of itself, and loses far more on an odd word
# A log posterior is at best 0, so a frame that loses nothing is credited with this.
_POSTERIOR_CREDIT = 6.0
_TOKEN_STEP = 2.0  # the cost of a token that no word has, in usual gains


class Judge:
    """Of one recording."""

    def __init__(self, model: AcousticModel, settings: Scoring) -> None:
        traits = model.traits
        self._shift = model.front_end.frame_shift
        self._credit = traits.frame_credit or _POSTERIOR_CREDIT * (
            settings.criterion == "posterior"
        )
        self._bar = _BAR * traits.fits_steadily
        self._asked = _ASKED * traits.fits_steadily
        self._poor = traits.poor_fit
        self._heard = np.zeros(2)  # the gain and the frames of the phones that fitted in anchors

    @property
    def leniency(self) -> Leniency:
        usual = self._estimate_usual([])
        costs = Leniency(*(cost * self._scale(usual) for cost in _COSTS))
        return costs._replace(extra_step=usual * (_TOKEN_STEP if self._credit else -self._bar / 2))

    def find_trusted(self, part: Part, continues: bool, closed: bool) -> list[Part] | None:
        """The runs of words that are clear of every doubt. None if there are doubts and no runs.

        If the part `continues` what is trusted, its first run need not be an anchor in itself. If
        it is `closed`, its last word was the last that could be there.
        """
        usual = self._estimate_usual(part.words)
        doubts = _find_worst_runs(self._compute_merits(part, usual), _DOUBT * self._scale(usual))
        if continues and closed and not doubts:
            self._hear(part)
            return [part]
        starts = np.append(part.segments[:, START], part.end)
        edges = np.array([(said.word.start, said.word.end) for said in part.words]).reshape(-1, 2)
        clear = zip([0, *(b for _, b in doubts)], [*(a for a, _ in doubts), -1], strict=True)
        runs = []
        for a, b in clear:
            first = int(np.searchsorted(edges[:, 0], starts[a]))
            last = int(np.searchsorted(edges[:, 1], starts[b], "right"))
            if first >= last:
                continue
            leads, ends = continues and a == 0, b == -1 and closed
            whole = part.cut(part.first + first, part.first + last)
            paused = b == -1 and (part.end - whole.end) * self._shift >= _CLEAR_PAUSE
            first += 0 if leads else _MARGIN
            last = last if ends or paused else _end_at_pause(edges, first, last - _MARGIN)
            if first < last and (self.is_anchor(whole, usual) or (leads and not doubts)):
                run = part.cut(part.first + first, part.first + last)
                start, end = part.start if leads else run.start, part.end if ends else run.end
                runs.append(part.within(start, end, run.first, run.words))
        for run in runs:
            self._hear(run)
        return runs if runs or not doubts else None

    def is_anchor(self, run: Part, usual: float | None = None) -> bool:
        """Whether so many words could not fit so well by chance."""
        usual = usual or self._estimate_usual([])
        merit = sum(self.gain(said) - self._bar * usual * _count_frames(said) for said in run.words)
        return run.phones >= _ANCHOR_PHONES and merit >= _ANCHOR_GAIN * self._scale(usual)

    def is_plausible(self, forced: Part) -> bool:
        """Whether these may be the right words in bad audio: wrong ones lose to the filler."""
        return sum(map(self.gain, forced.words)) > 0

    def find_poor_fits(self, words: Sequence[Said]) -> list[int]:
        """The places of the words that fit so much worse than their neighbours as to be wrong."""
        sums = np.cumsum([(0.0, 0.0), *(_measure_fit([said]) for said in words)], 0)
        places = np.arange(len(words))
        near = sums[(places + _NEIGHBOURS + 1).clip(max=len(words))]
        near -= sums[(places - _NEIGHBOURS).clip(0)]
        usual = self._credit or near[:, 0] / near[:, 1].clip(1)
        frames, gains = (np.array(list(map(f, words))) for f in (_count_frames, self.gain))
        scale = self._credit or np.maximum(usual, _LEAST_USUAL) * np.maximum(usual / _SHARP, 1) ** 2
        short = self._asked * usual * frames - gains > self._poor * scale * np.sqrt(frames)
        return [i for i in np.flatnonzero(short).tolist() if words[i].pronunciation]

    def gain(self, said: Said) -> float:
        return said.word.gain + self._credit * _count_frames(said)

    def _estimate_usual(self, words: Sequence[Said]) -> float:
        """The gain for each frame of the phones that fit: in the anchors so far, or in `words`."""
        if self._credit:
            return self._credit
        gain, frames = self._heard if self._heard[1] else _measure_fit(words)
        return float(gain / max(frames, 1))

    def _scale(self, usual: float) -> float:
        return self._credit or max(usual, _LEAST_USUAL)

    def _hear(self, run: Part) -> None:
        self._heard += _measure_fit(run.words)

    def _compute_merits(self, part: Part, usual: float) -> np.ndarray:
        """How far each segment is above the bar. Silence says little for the words beside it."""
        units, frames = part.segments[:, UNIT], part.segments[:, DURATION]
        gains, due = part.gains + self._credit * frames, usual * frames
        pauses = np.minimum(gains, 0) + _PAUSE_CREDIT * due
        merits = np.where(units == SILENCE, pauses, gains - self._bar * due)
        merits[units == FILLER] = 0
        for word in (said.word for said in part.words if not said.pronunciation):
            if (word.end - word.start) * self._shift > _LONGEST_UNKNOWN:
                inside = np.searchsorted(part.segments[:, START], [word.start, word.end])
                merits[slice(*inside)] = -self._scale(usual) * frames[slice(*inside)]
        return merits


def _count_frames(said: Said) -> int:
    return sum(phone.end - phone.start for phone in said.phones)


def _measure_fit(words: Sequence[Said]) -> tuple[float, float]:
    phones = [phone for said in words for phone in said.phones if phone.gain > 0]
    return sum(p.gain for p in phones), sum(p.end - p.start for p in phones)


def _find_worst_runs(merits: np.ndarray, least: float) -> list[tuple[int, int]]:
    """(first, one past the last) of the runs that lose over `least`, with no such gain inside."""
    sums = np.concatenate([[0], merits.cumsum()])
    if (np.maximum.accumulate(sums) - sums).max() <= least:
        return []
    runs, levels, high, low = [], sums.tolist(), 0, 0
    for i, level in enumerate(levels):
        falling = levels[high] - levels[low] > least
        if level < levels[low]:
            low = i
        elif level > levels[low] + least if falling else level >= levels[high]:
            runs += [(high, low)] * falling
            high = low = i
    return runs + [(high, low)] * (levels[high] - levels[low] > least)


def _end_at_pause(edges: np.ndarray, first: int, last: int) -> int:
    """`last`, or a few words fewer if a pause follows then: a cut there changes no context."""
    for end in range(last, max(first, last - 6), -1):
        if edges[end, 0] > edges[end - 1, 1]:
            return end
    return last
