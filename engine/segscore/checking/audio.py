"""Whether each recording can be read to its end, and whether they suit the front end."""

import os
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from segscore.audio.reading import read_blocks
from segscore.checking.problems import ProblemList
from segscore.errors import InputError
from segscore.features.extraction import require_kind
from segscore.features.pipeline import choose_rate
from segscore.formats.matrices import read_features
from segscore.kernels.backends import thread_map
from segscore.records.utterances import Utterance
from segscore.settings.features import FeatureSettings
from segscore.settings.runtime import Reading


class _Size(NamedTuple):
    seconds: float
    rate: int = 0  # of audio
    width: int = 0  # of ready-made features


def check_audio(
    utterances: Sequence[Utterance],
    front_end: FeatureSettings,
    settled: bool,
    reading: Reading,
    threads: int,
    problems: ProblemList,
) -> dict[str, float]:
    """Return the seconds of each usable utterance. A model's front end is `settled`."""

    def measure(utterance: Utterance) -> _Size | InputError:
        try:
            return _measure(utterance, front_end, settled, reading)
        except InputError as error:
            return error

    sizes = {}
    with problems.catch("audio"):
        measured = thread_map(measure, utterances, threads)
        for utterance, outcome in zip(utterances, measured, strict=True):
            if isinstance(outcome, InputError):
                # The file may be sound, and the fault in its transcript or its line of a list.
                blameless = utterance.problem and os.path.isfile(utterance.source)
                kind = "unusable utterance" if blameless else "unusable audio"
                problems.add("warning", kind, f"{utterance.id}: {outcome}")
            else:
                sizes[utterance.id] = outcome
    rates = Counter(size.rate for size in sizes.values() if size.rate)
    wanted = front_end.sample_rate or choose_rate(max(rates, key=rates.__getitem__, default=0))
    for rate in sorted(rate for rate in rates if rate < wanted):
        norm = f"model's {wanted} Hz" if front_end.sample_rate else f"{wanted} Hz of the others"
        detail = f"{rates[rate]} utterances are at {rate} Hz, below the {norm}"
        problems.add("warning", "low bandwidth", detail)
    widths = Counter(size.width for size in sizes.values())
    if len(widths) > 1:
        kinds = (f"{n} have {f'{w} features' if w else 'audio'}" for w, n in widths.most_common())
        problems.add("warning", "mixed features", f"of the utterances, {' and '.join(kinds)}")
    return {name: size.seconds for name, size in sizes.items()}


def _measure(
    utterance: Utterance, front_end: FeatureSettings, settled: bool, reading: Reading
) -> _Size:
    if settled and not utterance.problem:
        require_kind(utterance, audio=bool(front_end.sample_rate))
    if utterance.has_features:
        frames, width = read_features(utterance).shape
        if settled and width != front_end.cepstra:
            cause = f"it has {width} columns, but the model takes {front_end.cepstra}"
            raise InputError(cause, utterance.source)
        return _Size(frames * front_end.shift_ms / 1000, width=width)
    blocks = [(len(block.samples), block.rate) for block in read_blocks(utterance, reading)]
    seconds = sum(length / rate for length, rate in blocks)
    if seconds < front_end.frame_ms / 1000:
        raise InputError("the audio is shorter than one frame", utterance.source)
    return _Size(seconds, rate=blocks[0][1])
