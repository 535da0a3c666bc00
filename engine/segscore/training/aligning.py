"""The pass that force-aligns a batch with its transcripts."""

import numpy as np

from segscore.decoding.parses import read_path, segment_table
from segscore.decoding.viterbi import Task, Viterbi
from segscore.formats.store import Arrays
from segscore.models.model import Model
from segscore.training.alignments import Alignment, Labels, make_table
from segscore.training.worker import Worker

ALIGNING_BEAM = 300.0


def force_align(
    model: Model, vocabulary: dict[str, int], worker: Worker, alignment: Alignment, number: int
) -> Arrays:
    """Align a batch, and return its `Labels`. Words have their numbers in `vocabulary`."""
    batch, frames = worker.load_batch(alignment, number)
    graph = worker.prepare_graphs(model.context, model.lexicon)
    tasks = [
        Task(frames[start:end], graph(said))
        for said, (start, end) in zip(batch.transcripts, batch.spans, strict=True)
    ]
    paths = worker.make_once(Viterbi, model, worker.machine).paths(tasks, ALIGNING_BEAM)
    numbers = {phone: i for i, phone in enumerate(model.phones)}
    segments = [make_table([], 3)]
    phones = []
    words = []
    scores = []
    for (first, _), task, path in zip(batch.spans, tasks, paths, strict=True):
        scores.append(-np.inf if path is None else path.scores.sum())
        if path is None:
            continue
        segments.append(segment_table(path) + np.array([0, first, 0]))
        for word, pronunciation, heard, _ in read_path(path, task.graph, with_units=False).words:
            if not pronunciation:
                continue
            words.append((vocabulary[word.symbol], first + word.start, word.end - word.start))
            around = [-1, *(numbers[phone.symbol] for phone in heard), -1]
            for i, (_, start, end, _) in enumerate(heard):
                phones.append((around[i + 1], first + start, end - start, *around[i : i + 3 : 2]))
    found = np.concatenate(segments), make_table(phones, 5), make_table(words, 3), np.array(scores)
    return Labels(*found)._asdict()
