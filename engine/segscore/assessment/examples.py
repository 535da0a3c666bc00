"""The examples that a fit learns from: the evidence of a corpus, with people's scores."""

import functools
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import safetensors.numpy

from segscore.assessment.evidence import Evidence
from segscore.assessment.fitting import Examples
from segscore.assessment.pipeline import Measured, list_measured
from segscore.assessment.ratings import RatedWords, Ratings, match_ratings
from segscore.decoding.pipeline import Block, Pipeline, SearchedBlock
from segscore.errors import InputError
from segscore.features.blocks import speaker_blocks
from segscore.records.utterances import Utterance
from segscore.runtime.executor import Executor
from segscore.settings.runtime import Runtime


def collect_examples(
    make_pipeline: Callable[[Runtime], Pipeline],
    utterances: Sequence[Utterance],
    ratings: Ratings,
    executor: Executor,
) -> Examples:
    """Measure the utterances that have ratings. An earlier attempt's blocks are not done again."""
    blocks = [b for b in speaker_blocks(utterances) if any(each.id in ratings for each in b)]
    make_worker = functools.partial(_ExampleWorker, make_pipeline, ratings)
    journal = executor.map(make_worker, blocks, list(map(len, blocks)), "utterances")
    evidence, targets, speakers = [], [], []
    numbers: dict[object, int] = {}
    for block, content in zip(blocks, journal, strict=True):
        if arrays := safetensors.numpy.load(content):
            targets.append(arrays.pop("targets"))
            evidence.append(Evidence(**arrays))
            number = numbers.setdefault(block[0].speaker or (block[0].id,), len(numbers))
            speakers.append(np.full(len(targets[-1]), number))
    if not evidence:
        raise InputError("none of the utterances that have scores could be aligned")
    return Examples(Evidence.join(evidence), np.concatenate(targets), np.concatenate(speakers))


class _ExampleWorker:
    """The executor's worker: the evidence and the targets of each block, as safetensors."""

    def __init__(
        self, make_pipeline: Callable[[Runtime], Pipeline], ratings: Ratings, runtime: Runtime
    ) -> None:
        self._pipeline = make_pipeline(runtime)
        self._ratings = ratings

    def __call__(self, blocks: Sequence[Block]) -> Iterator[bytes]:
        for searched in self._pipeline.search_rounds(blocks):
            yield from map(self._encode_block, searched)

    def _encode_block(self, block: SearchedBlock) -> bytes:
        rated = [each for each in list_measured(block) if each and each.result.id in self._ratings]
        if not rated:
            return safetensors.numpy.save({})
        arrays = Evidence.join([each.evidence for each in rated])._asdict()
        targets = [_find_targets(each, self._ratings[each.result.id]) for each in rated]
        return safetensors.numpy.save(arrays | {"targets": np.concatenate(targets)})


def _find_targets(measured: Measured, rated: RatedWords) -> np.ndarray:
    """Return people's score for each row of the evidence, or NaN."""
    targets = np.full(len(measured.evidence.phones), np.nan)
    symbols = [[each.symbol for each in word] for word in measured.words]
    for word, phone, score in match_ratings(rated, symbols):
        if phone is not None and (rows := measured.words[word][phone].rows):
            targets[rows] = score
    return targets
