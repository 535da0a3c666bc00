"""Audio and transcripts to the scores of their phones, on one machine."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from segscore.alignment.aligner import AlignmentPipeline, AlignmentPlan
from segscore.assessment.evidence import Evidence, EvidenceReader
from segscore.assessment.rivals import list_phones
from segscore.assessment.scoring import Fit, Posterior
from segscore.decoding.parses import Said
from segscore.decoding.pipeline import SearchedBlock
from segscore.features.encoders import EncoderFrontEnd
from segscore.features.frames import Features
from segscore.lexicons.lexicon import Lexicon
from segscore.lexicons.written import Notation, Piece
from segscore.records.assessments import NOTHING, PhoneScore
from segscore.records.results import Result
from segscore.records.serialising import Record
from segscore.records.utterances import Failure, Seconds
from segscore.settings.runtime import Runtime


class WrittenPhone(NamedTuple):
    """A phone as the user writes it, which may be several of the model's or a part of one."""

    symbol: str
    start: Seconds
    end: Seconds
    rows: range  # of the evidence; none if its word was not spoken


class Measured(NamedTuple):
    """An aligned utterance, with the phones of each of its words."""

    result: Result
    words: list[list[WrittenPhone]]
    evidence: Evidence


class AssessmentPipeline(AlignmentPipeline):
    """It aligns, and then measures each phone. Its records also have an `assessment`.

    Without a `scorer` it makes no records, and only gathers the evidence that a fit learns from.
    """

    def __init__(
        self,
        plan: AlignmentPlan,
        scorer: Fit | Posterior | None,
        encoder: EncoderFrontEnd | None,
        runtime: Runtime,
    ) -> None:
        super().__init__(plan, runtime)
        self._scorer = scorer
        self._evidence = EvidenceReader(
            plan.model, encoder, self.machine, plan.reading, plan.cache, not scorer
        )
        self._phones = list_phones(plan.model)
        self._notation = self._usual = Notation(plan.lexicon)

    def with_lexicon(self, lexicon: Lexicon) -> Self:
        other = super().with_lexicon(lexicon)
        other._notation = Notation(lexicon)
        # Finding how a large lexicon usually writes each phone is slow, and a few more words do
        # not change it. A smaller lexicon is that of transcripts in phones.
        if not len(lexicon.entries) >= len(self._lexicon.entries) > 0:
            other._usual = other._notation
        return other

    def make_records(self, block: SearchedBlock) -> list[Record]:
        records = super().make_records(block)
        for record, measured in zip(records, list_measured(block), strict=True):
            if measured:
                record["assessment"] = self._score_words(measured)
        return records

    def _search(self, items: list[Features]) -> Sequence[Any]:
        placements = self._aligner.place_finally(items)
        results = self._aligner.make_results(items, placements)
        words = [placement.parse.words for placement in placements]
        spoken = [[said for said in own if said.pronunciation] for own in words]
        evidence = self._evidence.measure(items, spoken)
        return list(map(self._gather, results, words, evidence))

    def _gather(
        self, result: Result | Failure, words: list[Said], evidence: Evidence | Failure
    ) -> Measured | Failure:
        if isinstance(result, Failure):
            return result
        if isinstance(evidence, Failure):
            return evidence
        return Measured(result, list(self._list_written(result, words)), evidence)

    def _make_result(self, item: Features, found: Measured | Failure) -> Result | Failure:
        return found if isinstance(found, Failure) else found.result

    def _list_written(self, result: Result, words: list[Said]) -> Iterator[list[WrittenPhone]]:
        """Yield the phones of each word. Those of the result lack the words that went unspoken."""
        spans, row = iter(result.phones), 0
        for word, said in zip(result.words, words, strict=True):
            written = []
            if not said.phones:
                ways = self._lexicon.entries.get(word.symbol)
                pieces = self._find_pieces(word.symbol, ways[0].phones if ways else ())
                symbols = (symbol for piece in pieces for symbol in piece.written)
                written = [WrittenPhone(each, word.start, word.start, range(0)) for each in symbols]
            heard = tuple(phone.symbol for phone in said.phones)
            for piece in self._find_pieces(said.word.symbol, heard) if heard else ():
                own = list(itertools.islice(spans, len(piece.written)))
                if said.pronunciation:
                    rows = range(row, row := row + len(piece.phones))
                    written += (
                        WrittenPhone(s.symbol, s.start, s.start + s.duration, rows) for s in own
                    )
            yield written

    def _find_pieces(self, word: str, phones: tuple[str, ...]) -> Sequence[Piece]:
        return self._notation.find_pieces(word, phones) or [Piece((p,), (p,)) for p in phones]

    def _score_words(self, measured: Measured) -> list[list[Record]]:
        assert self._scorer
        expected = measured.evidence.phones
        scores, heard = self._scorer.score(measured.evidence)

        def score_phone(phone: WrittenPhone) -> Record:
            symbol, start, end, rows = phone
            score, sound = 0.0, NOTHING
            if rows:
                score = round(float(scores[rows].mean()), 3)
                is_same = (heard[rows] == expected[rows]).all()
                sound = symbol if is_same else self._write_heard(heard[rows])
            return PhoneScore(symbol, round(start, 4), round(end, 4), score, sound)._asdict()

        return [list(map(score_phone, word)) for word in measured.words]

    def _write_heard(self, columns: np.ndarray) -> str:
        """Write these columns of the rivals in the user's own phones."""
        phones = tuple(self._phones[column] for column in columns if column < len(self._phones))
        pieces = self._usual.find_pieces("", phones)
        written = [symbol for piece in pieces for symbol in piece.written] or phones
        return " ".join(written) or NOTHING


def list_measured(block: SearchedBlock) -> list[Measured | None]:
    """Return what was measured of each utterance of the block, or None if it failed."""
    found = (None if isinstance(each, Failure | Result) else each[1] for each in block.found)
    return [each if isinstance(each, Measured) else None for each in found]
