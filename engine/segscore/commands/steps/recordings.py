"""`method=acoustic`: every recording against every word, in pieces that resume and shard."""

import functools
import json
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from segscore.commands.steps.distance_rows import require_space
from segscore.commands.steps.listings import write_failures
from segscore.commands.steps.measuring import Vocabulary
from segscore.distance.acoustic import spoken_words, write_acoustic_matrix
from segscore.distance.matrix_files import StoredTable
from segscore.errors import InputError, examples
from segscore.features.blocks import speaker_blocks
from segscore.formats.lexicon import Lexicon
from segscore.formats.utterances import Failure, Utterance
from segscore.models.model import Model
from segscore.runtime.folders import Folder
from segscore.runtime.options.config import Config
from segscore.runtime.pieces import compute_pieces
from segscore.runtime.runs import Metrics
from segscore.settings.jobs import Sharding
from segscore.settings.runtime import Reading, Runtime

logger = logging.getLogger(__name__)


class Recorded(NamedTuple):
    table: StoredTable
    words: np.ndarray  # the numbers of the words that have a row
    metrics: Metrics


def score_recordings(
    vocabulary: Vocabulary, symmetric: bool, config: Config, folder: Folder
) -> Recorded:
    """A row for each word that was recorded. If `symmetric`, only those are columns too."""
    lexicon, utterances, model = vocabulary.lexicon, vocabulary.utterances, vocabulary.model
    spoken, failures = spoken_words(utterances, lexicon)
    _require_some(len(spoken), failures, config)
    said, width = np.unique(list(spoken.values())), len(lexicon.entries)
    if not (work := folder.work / "recordings").exists():
        what = f"scoring {len(spoken)} recordings against {width} words"
        size = 4 * width * (len(spoken) + 2 * len(said))
        require_space(folder.work, size, what, "Use method=phonemic with top=20, or fewer words.")
        work.mkdir()
    blocks = speaker_blocks(u for u in utterances if u.id in spoken)
    worker = functools.partial(_score, model, lexicon, config.pick(Reading), config["cache"])
    sizes, runtime = [len(block) for block in blocks], config.pick(Runtime)
    pieces = compute_pieces(
        worker, blocks, sizes, "utterances", work, runtime, config.pick(Sharding)
    )

    def recordings() -> Iterator[tuple[int, np.ndarray]]:
        for piece in pieces:
            head, _, body = piece.partition(b"\n")
            scored, failed = json.loads(head)
            failures.extend(map(Failure._make, failed))
            for name, scores in zip(
                scored, np.frombuffer(body, "<f4").reshape(-1, width), strict=True
            ):
                if np.isfinite(scores[spoken[name]]):
                    yield spoken[name], scores
                else:
                    failures.append(Failure(name, "it is too short for the model of its word"))

    path = folder.work / "acoustic.npy"
    counts = write_acoustic_matrix(path, lexicon, said, recordings())
    _require_some(int(counts.sum()), failures, config)
    rows = np.flatnonzero(counts)
    words, unrecorded = said[rows], np.delete(list(lexicon.entries), said[rows]).tolist()
    if symmetric and unrecorded:
        message = "%d words are left out, since both directions need a recording: %s"
        logger.warning(message, len(unrecorded), examples(unrecorded))
    metrics = {"utterances": len(utterances), **write_failures(folder.staged, sorted(failures))}
    table = StoredTable(path, rows, words if symmetric else np.arange(width), symmetric)
    return Recorded(table, words, metrics | {"unrecorded_words": len(unrecorded)})


def _require_some(count: int, failures: Sequence[Failure], config: Config) -> None:
    if not count:
        first = f". The first, {': '.join(min(failures))}" if failures else ""
        raise InputError(f"no recording is of one usable word{first}", config["corpus"])


def _score(
    model: Model | None,
    lexicon: Lexicon,
    reading: Reading,
    cache: Path | None,
    blocks: Sequence[list[Utterance]],
    runtime: Runtime,
) -> Iterator[bytes]:
    """For each block, a line of JSON (the ids that were scored, the failures), then the scores."""
    from segscore.decoding.word_scores import WordScorer  # the other methods need no front end

    assert model
    scorer = WordScorer(model, lexicon, runtime, reading, cache)
    assert list(scorer.words) == list(lexicon.entries)
    for found in scorer.run(blocks):
        failed = [outcome for outcome in found if isinstance(outcome, Failure)]
        scored = [outcome for outcome in found if not isinstance(outcome, Failure)]
        head = json.dumps([[utterance.id for utterance, _ in scored], failed]).encode() + b"\n"
        yield b"".join([head, *(scores.astype("<f4").tobytes() for _, scores in scored)])
