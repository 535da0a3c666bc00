"""A parse in frames, as a result in seconds."""

import bisect
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from segscore.decoding.parses import Parse, Said, Stretch, make_records
from segscore.features.frames import Features
from segscore.graphs.labels import FILLER_PHONE
from segscore.graphs.senses import interpret
from segscore.models.acoustic import AcousticModel
from segscore.records.results import Result, Span


def to_result(
    model: AcousticModel,
    item: Features,
    parse: Parse,
    score: float,
    confidences: Sequence[float] | None = None,
    **more: Any,
) -> Result:
    """Return the result for `item`. `more` are other fields of `Result`."""
    step, said = model.front_end.frame_shift, parse.words
    # A frame stands for the step at its centre, not for the start of its window.
    lead = item.first * step + max(model.front_end.frame_length - step, 0) / 2

    def spans(stretches: Iterable[Stretch], sure: Iterable[float] = ()) -> tuple[Span, ...]:
        rows = (
            (symbol, lead + start * step, (end - start) * step, gain / max(end - start, 1), chance)
            for (symbol, start, end, gain), chance in itertools.zip_longest(stretches, sure)
        )
        return tuple(make_records(Span, rows))

    words = spans((each.word for each in said), confidences or ())
    if any(not isinstance(each, str) for each in parse.steps):
        sense, rules = interpret(parse.steps), []
        for name, first, last in sense.rules:
            gain = sum(each.word.gain for each in said[first:last])
            rules.append(Stretch(name, said[first].word.start, said[last - 1].word.end, gain))
        more |= {"sense": sense.name, "form": sense.form, "rules": spans(rules)}
    if model.traits.reports_units:
        units = (unit for each in said for unit in each.units)
        named = (unit._replace(symbol=model.unit_names[int(unit.symbol)]) for unit in units)
        more["units"] = spans(named)
    if parse.extra:
        more["unmatched"] = spans(_join_fillers(parse.extra, said))
    phones = spans(itertools.chain.from_iterable(each.phones for each in said))
    utterance = item.utterance
    return Result(
        utterance.id,
        utterance.speaker,
        item.duration,
        score,
        words,
        phones,
        damage=item.damage,
        **more,
    )


def _join_fillers(extra: Sequence[Stretch], said: Sequence[Said]) -> Iterator[Stretch]:
    """One stretch for all the filler that lies between two words."""
    starts = [each.word.start for each in said if each.phones]
    for _, group in itertools.groupby(extra, lambda each: bisect.bisect(starts, each.start)):
        between = list(group)
        yield Stretch(FILLER_PHONE, between[0].start, between[-1].end)
