"""A parse in frames, as a result in seconds."""

import bisect
import itertools
from collections.abc import Iterator, Sequence
from typing import Any

from segscore.decoding.parses import Parse, Said, Stretch
from segscore.decoding.spikes import widened
from segscore.features.frames import Features
from segscore.formats.results import Result, Span
from segscore.graphs.labels import FILLER_PHONE
from segscore.graphs.senses import interpret
from segscore.models.acoustic import AcousticModel


def to_result(
    model: AcousticModel,
    item: Features,
    parse: Parse,
    score: float,
    confidences: Sequence[float] | None = None,
    **more: Any,
) -> Result:
    step, said = model.front_end.frame_shift, parse.words
    if model.context.tokens:
        said = widened(said, len(item), step)
    # A frame stands for the step at its centre, not for the start of its window.
    lead = item.first * step + max(model.front_end.frame_length - step, 0) / 2

    def span(stretch: Stretch, confidence: float | None = None) -> Span:
        symbol, start, end, gain = stretch
        return Span(
            symbol,
            lead + start * step,
            (end - start) * step,
            gain / max(end - start, 1),
            confidence,
        )

    words = [
        span(each.word, confidences[i] if confidences else None) for i, each in enumerate(said)
    ]
    if any(not isinstance(each, str) for each in parse.steps):
        sense, rules = interpret(parse.steps), []
        for name, first, last in sense.rules:
            gain = sum(each.word.gain for each in said[first:last])
            rules.append(span(Stretch(name, said[first].word.start, said[last - 1].word.end, gain)))
        more |= {"sense": sense.name, "form": sense.form, "rules": tuple(rules)}
    if not model.has_trajectories:
        units = (unit for each in said for unit in each.units)
        named = (unit._replace(symbol=model.unit_names[int(unit.symbol)]) for unit in units)
        more["units"] = tuple(map(span, named))
    if parse.extra:
        more["unmatched"] = tuple(map(span, _joined(parse.extra, said)))
    phones = tuple(span(phone) for each in said for phone in each.phones)
    utterance = item.utterance
    return Result(
        utterance.id, utterance.speaker, item.duration, score, tuple(words), phones, **more
    )


def _joined(extra: Sequence[Stretch], said: Sequence[Said]) -> Iterator[Stretch]:
    """One stretch for all the filler that lies between two words."""
    starts = [each.word.start for each in said if each.phones]
    for _, group in itertools.groupby(extra, lambda each: bisect.bisect(starts, each.start)):
        between = list(group)
        yield Stretch(FILLER_PHONE, between[0].start, between[-1].end)
