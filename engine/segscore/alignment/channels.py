"""Which channel each speaker of a recording is on, where the corpus does not say."""

import dataclasses
import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence

from segscore.alignment.forced import ForcedAligner
from segscore.audio.reading import count_channels, measure_recording
from segscore.corpora.digests import stop_if_unreadable
from segscore.decoding.speakers import FeatureReader
from segscore.errors import InputError
from segscore.features.blocks import spread
from segscore.records.utterances import Utterance
from segscore.settings.runtime import Reading

# Utterances of a speaker, and the seconds of each.
_TRIED = 12
_LONGEST = 120.0


def find_shared_sources(utterances: Iterable[Utterance]) -> frozenset[str]:
    """The audio files in which several people speak, on no stated channel."""
    speakers = defaultdict(set)
    for each in utterances:
        if each.channel is None and each.kind == "file" and not each.has_features:
            # Two nameless transcripts of a whole file are of two people too.
            speakers[each.source].add(each.speaker or (None if each.is_segment else each.id))
    return frozenset(source for source, names in speakers.items() if len(names) > 1)


class ChannelChooser:
    """It aligns a sample of a speaker's words on each channel, and on the mean of them all."""

    def __init__(
        self,
        shared: frozenset[str],
        reader: FeatureReader,
        aligner: ForcedAligner,
        reading: Reading,
    ) -> None:
        self._shared = shared if reading.channel is None else frozenset()
        self._reader, self._aligner, self._reading = reader, aligner, reading

    def assign_channels(self, block: list[Utterance]) -> list[Utterance]:
        """One speaker's utterances, each on the channel that fits best in its recording."""
        sources = defaultdict(list)
        for each in block:
            if each.source in self._shared and each.channel is None and each.text:
                sources[each.source].append(each)
        chosen = {source: self._choose_channel(said) for source, said in sources.items()}
        return [
            dataclasses.replace(u, channel=chosen.get(u.source)) if u.channel is None else u
            for u in block
        ]

    def _choose_channel(self, said: Sequence[Utterance]) -> int | None:
        try:
            with stop_if_unreadable():
                if (count := count_channels(said[0], self._reading)) == 1:
                    return None
                sample = [self._shorten(each) for each in spread(said, _TRIED)]
        except InputError:  # it will fail again, and be listed then
            return None
        channels = [None, *range(count)]
        return max(channels, key=lambda channel: self._fit(sample, channel))

    def _shorten(self, utterance: Utterance) -> Utterance:
        end = utterance.end or measure_recording(utterance, self._reading) or 0.0
        limit = utterance.start + _LONGEST
        return dataclasses.replace(utterance, end=limit) if end > limit else utterance

    def _fit(self, sample: Sequence[Utterance], channel: int | None) -> float:
        block = [dataclasses.replace(each, channel=channel) for each in sample]
        items = itertools.chain.from_iterable(b.features for b in self._reader.batches([block]))
        return sum(placement.fit for placement in self._aligner.place(list(items)))
