"""`method=acoustic`: every recording against every word, in pieces that resume and shard."""

import functools
import json
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from segscore.distance.acoustic import number_spoken_words, write_acoustic_matrix
from segscore.distance.comparison import Comparison
from segscore.distance.matrix_files import StoredTable
from segscore.distance.rows import require_space
from segscore.errors import InputError, examples
from segscore.features.blocks import speaker_blocks
from segscore.kernels.machine import Machine
from segscore.lexicons.lexicon import Lexicon
from segscore.models.model import Model
from segscore.records.utterances import Failure, Utterance
from segscore.runtime.executor import Executor
from segscore.settings.runtime import Reading, Runtime

logger = logging.getLogger(__name__)


class RecordedDistances(NamedTuple):
    table: StoredTable  # a row for each recorded word
    recorded: np.ndarray  # the number of each row's word
    failures: list[Failure]
    damaged: list[Failure]  # recordings of which only a part could be read


def score_recordings(
    comparison: Comparison,
    symmetric: bool,
    reading: Reading,
    cache: Path | None,
    executor: Executor,
) -> RecordedDistances:
    """Score each recording against each word. If `symmetric`, only recorded words are columns."""
    lexicon, utterances, model = comparison.lexicon, comparison.utterances, comparison.model
    assert model
    damaged: list[Failure] = []
    spoken, failures = number_spoken_words(utterances, lexicon)
    _require_some(len(spoken), failures)
    said, width = np.unique(list(spoken.values())), len(lexicon.entries)
    if not executor.work.exists():
        what = f"scoring {len(spoken)} recordings against {width} words"
        size = 4 * width * (len(spoken) + 2 * len(said))
        require_space(
            executor.work.parent, size, what, "Use method=phonemic with top=20, or fewer words."
        )
    blocks = speaker_blocks(u for u in utterances if u.id in spoken)
    worker = functools.partial(_Worker, model, lexicon, reading, cache)
    pieces = executor.map(worker, blocks, list(map(len, blocks)), "utterances", fork=False)

    def read_scores() -> Iterator[tuple[int, np.ndarray]]:
        for piece in pieces:
            head, _, body = piece.partition(b"\n")
            scored, failed, cut = json.loads(head)
            damaged.extend(map(Failure._make, cut))
            failures.extend(map(Failure._make, failed))
            table = np.frombuffer(body, "<f4").reshape(-1, width)
            for name, scores in zip(scored, table, strict=True):
                if np.isfinite(scores[spoken[name]]):
                    yield spoken[name], scores
                else:
                    failures.append(Failure(name, "it is too short for the model of its word"))

    path = executor.work.parent / "acoustic.npy"
    counts = write_acoustic_matrix(path, lexicon, said, read_scores())
    _require_some(int(counts.sum()), failures)
    rows = np.flatnonzero(counts)
    words, unrecorded = said[rows], np.delete(list(lexicon.entries), said[rows]).tolist()
    if symmetric and unrecorded:
        message = "%d words are left out, since both directions need a recording: %s"
        logger.warning(message, len(unrecorded), examples(unrecorded))
    table = StoredTable(path, rows, words if symmetric else np.arange(width), symmetric)
    return RecordedDistances(table, words, sorted(failures), sorted(damaged))


def _require_some(count: int, failures: Sequence[Failure]) -> None:
    if not count:
        first = f". The first, {': '.join(min(failures))}" if failures else ""
        raise InputError(f"no recording is of one usable word{first}")


class _Worker:
    def __init__(
        self, model: Model, lexicon: Lexicon, reading: Reading, cache: Path | None, runtime: Runtime
    ) -> None:
        from segscore.decoding.speakers import FeatureReader  # the other methods need no front end
        from segscore.decoding.word_scores import WordScorer

        machine = Machine(runtime)
        self._reader = FeatureReader(model, machine, reading, cache)
        self._scorer = WordScorer(model, lexicon, machine)

    def __call__(self, blocks: Sequence[list[Utterance]]) -> Iterator[bytes]:
        """For each block, a line of JSON (ids that were scored, failures, damage), then scores."""
        for batch in self._reader.batches(blocks):
            ids = [item.utterance.id for item in batch.features]
            damage = {item.utterance.id: item.damage for item in batch.features}
            for found in batch.by_block(zip(ids, self._scorer.scores(batch.features), strict=True)):
                failed = [each for each in found if isinstance(each, Failure)]
                scored = dict(each for each in found if not isinstance(each, Failure))
                cut = [(name, damage[name]) for name in scored if damage[name]]
                head = json.dumps([list(scored), failed, cut]).encode() + b"\n"
                yield b"".join([head, *(row.astype("<f4").tobytes() for row in scored.values())])
