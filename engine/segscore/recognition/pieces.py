"""Long recordings as pieces that are searched like any utterances, and their records joined again.

So all cores, or a GPU's batch, work on one file; a killed job keeps its finished pieces; and each
voice is normalised by itself.
"""

import heapq
import itertools
import operator
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from segscore.audio.reading import hash_content, measure_recording, read_blocks
from segscore.corpora.digests import stop_if_unreadable
from segscore.errors import InputError
from segscore.features.front_ends import make_front_end
from segscore.features.long_recordings import LongRecordings
from segscore.formats.account import suppress_notes
from segscore.formats.store import Arrays, Store, make_key, pack_json, unpack_json
from segscore.kernels.backends import thread_map
from segscore.kernels.machine import Machine
from segscore.recognition.cuts import find_pieces
from segscore.records.results import Hypothesis, WordLattice, WordLink
from segscore.records.serialising import (
    Record,
    encode_hypothesis,
    encode_lattice,
    to_hypothesis,
    to_lattice,
)
from segscore.records.utterances import Utterance
from segscore.settings.features import FeatureSettings
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.search import Decoding

# Seconds. Corpora have utterances of up to 35, which only lose by being cut, so they are not read.
_LONGEST_WHOLE = 36.0
_CEPSTRA = FeatureSettings(sample_rate=16000, mel_bins=23, cepstra=13, deltas=0)
_SHIFT = _CEPSTRA.shift_ms / 1000
_get_fields = operator.attrgetter("words", "score", "acoustic_score", "lm_score")
_TIERS = ("words", "phones", "units", "hits")


class Division(NamedTuple):
    """One utterance, as the pieces that hold its speech."""

    whole: Utterance
    pieces: list[Utterance]
    duration: float
    damage: str | None
    settings: Decoding
    has_speech: bool  # if not, its one piece serves only to read the transcript

    def join(self, records: Sequence[Record]) -> Record:
        """Make the utterance's record from its pieces' records."""
        heard = [
            (piece.start - self.whole.start, record)
            for piece, record in zip(self.pieces, records, strict=True)
            if self.has_speech and "failure" not in record
        ]
        if self.has_speech and not heard:
            return records[0]
        joined: Record = {
            "id": self.whole.id,
            "speaker": self.whole.speaker,
            "duration": round(self.duration, 4),
            "text": _join_texts(*(record["text"] for _, record in heard)),
            "reference": records[0]["reference"],
            "score": round(sum(record["score"] for _, record in heard), 3),
        }
        for tier in _TIERS:
            spans = [
                span | {"start": round(offset + span["start"], 4)}
                for offset, record in heard
                for span in record.get(tier, ())
            ]
            if spans or tier in ("words", "phones"):
                joined[tier] = spans
        if self.settings.nbest > 1 and heard:
            joined["nbest"] = _join_lists([record for _, record in heard], self.settings.nbest)
        if self.settings.lattices:
            joined["lattice"] = _join_lattices(heard, self.duration)
        return joined | ({"damage": self.damage} if self.damage else {})


def divide_recordings(
    utterances: Sequence[Utterance],
    reading: Reading,
    threads: int,
    settings: Decoding,
    kept: Store | None = None,
) -> dict[str, Division]:
    """Return the division of each utterance that is better searched in pieces, by its id.

    With `adapt`, pieces keep one speaker, since a transform needs more speech than one has. A
    recording whose cuts are in `kept` is not decoded again.
    """
    framer = make_front_end(_CEPSTRA).framer(Machine(Runtime(device="cpu", threads=1)), 1.0)

    def scan(whole: Utterance) -> Arrays:
        scanner = LongRecordings(framer, _CEPSTRA.sample_rate or 0)
        item = scanner.features(whole, read_blocks(whole, reading))
        spans = find_pieces(item)
        cuts = None if spans == [(0, len(item))] else [[int(a), int(b)] for a, b in spans]
        return {"cuts": pack_json([cuts, item.duration, item.damage])}

    def divide(whole: Utterance) -> Division | None:
        try:
            with stop_if_unreadable(), suppress_notes():
                if not _is_long(whole, reading):
                    return None
                if kept:
                    key = make_key("cuts", hash_content(whole, reading))
                    found = kept.fetch(key, lambda: scan(whole))
                else:
                    found = scan(whole)
        except InputError:  # it will fail again as it is searched, and be listed then
            return None
        spans, duration, damage = unpack_json(found["cuts"])
        if spans is None:
            return None
        pieces = [
            replace(
                whole,
                id=f"{whole.id} {number:06}",
                speaker=whole.speaker or whole.id if settings.adapt else None,
                text=None if number else whole.text,
                start=whole.start + round(start * _SHIFT, 2),
                end=whole.start + round(end * _SHIFT, 2),
            )
            for number, (start, end) in enumerate(spans or [(0, round(1 / _SHIFT))])
        ]
        return Division(whole, pieces, duration, damage, settings, bool(spans))

    divisions = thread_map(divide, utterances, threads)
    return {division.whole.id: division for division in divisions if division}


def list_pieces(utterances: Sequence[Utterance], divisions: dict[str, Division]) -> list[Utterance]:
    """Return the utterances, with each divided one replaced by its pieces."""
    groups = (divisions[u.id].pieces if u.id in divisions else [u] for u in utterances)
    return list(itertools.chain.from_iterable(groups))


def _is_long(utterance: Utterance, reading: Reading) -> bool:
    """A command would have to run again for each piece, and features have no audio to cut."""
    if utterance.has_features or utterance.kind == "pipe" or utterance.problem:
        return False
    end = utterance.end or measure_recording(utterance, reading)
    return end - utterance.start > _LONGEST_WHOLE


def _join_texts(*texts: str) -> str:
    return " ".join(filter(None, texts))


def _join_lists(records: Sequence[Record], count: int) -> list[Record]:
    """Return the best distinct sentences that one hypothesis of each piece makes."""
    best = [Hypothesis((), 0.0, 0.0, 0.0)]
    for record in records:
        if "nbest" not in record:  # it has no speech
            continue
        longer: dict[tuple[str, ...], Hypothesis] = {}
        pairs = itertools.product(best, map(to_hypothesis, record["nbest"]))
        for pair in heapq.nlargest(2 * count, pairs, key=lambda p: p[0].score + p[1].score):
            joined = Hypothesis(*map(operator.add, *map(_get_fields, pair)))
            longer.setdefault(joined.words, joined)
        best = list(longer.values())[:count]
    return list(map(encode_hypothesis, best))


def _join_lattices(heard: Sequence[tuple[float, Record]], duration: float) -> Record:
    """Chain the lattices of pieces that start at these times. Empty links span what is between."""
    times = [0.0]
    links = []
    for offset, record in heard:
        lattice, first = to_lattice(record["lattice"]), len(times) - 1
        links += [WordLink(first + x.source, first + x.target, *x[2:]) for x in lattice.links]
        times += [max(offset + time, times[first]) for time in lattice.times[1:]]
    links.append(WordLink(len(times) - 1, len(times), "", 0.0, 0.0))
    return encode_lattice(WordLattice((*times, max(duration, times[-1])), tuple(links)))
