"""`segscore distance`: every word against every word, as a matrix or as nearest neighbours."""

import dataclasses
import time

from segscore.commands.steps.distance_rows import Division, Rows, write_matrix, write_neighbours
from segscore.commands.steps.listings import FAILED, UNUSABLE, create, failure_lines, write_unusable
from segscore.commands.steps.measuring import open_vocabulary
from segscore.commands.steps.recordings import score_recordings
from segscore.distance.storage import (
    FORMAT_VERSION,
    MATRIX,
    MEASURE,
    NEIGHBOURS,
    QUERIES,
    WORDS,
    save_measure,
)
from segscore.formats.lexicon import Lexicon
from segscore.models.model import Model
from segscore.runtime.folders import Folder, run_in_folder
from segscore.runtime.options.config import Config, PathLike, Setting, configure
from segscore.runtime.runs import Metrics, Run
from segscore.settings.jobs import Sharding
from segscore.settings.runtime import Runtime

_OUTPUTS = (WORDS, QUERIES, MATRIX, NEIGHBOURS, MEASURE, FAILED, UNUSABLE)


def word_distances(
    model: Model | PathLike | None = None,
    lexicon: Lexicon | PathLike | None = None,
    *,
    method: str | None = None,
    queries: Lexicon | PathLike | None = None,
    top: int | None = None,
    out: PathLike | None = None,
    **settings: Setting,
) -> Run:
    """The distance from each word, or each of `queries`, to each word. See `load_distances`.

    `settings` are the other keys of `segscore distance --help`.
    """
    given = {"model": model, "lexicon": lexicon, "queries": queries, "out": out}
    return run(configure("distance", method=method, top=top, **given, **settings))


def run(config: Config) -> Run:
    vocabulary, symmetric, top = open_vocabulary(config), config["symmetric"], config["top"]

    def compute(folder: Folder) -> Metrics:
        resumed, started = any(folder.work.iterdir()), time.perf_counter()
        measure, words = vocabulary.measure, list(vocabulary.lexicon.entries)
        queries = list(vocabulary.queries.entries) if vocabulary.queries else None
        table, sharding = Rows(measure, symmetric), config.pick(Sharding)
        metrics: Metrics = {}
        if vocabulary.method == "acoustic":
            stored, recorded, metrics = score_recordings(vocabulary, symmetric, config, folder)
            table, sharding = Rows(stored, symmetric), Sharding()
            if symmetric:
                words = [words[number] for number in recorded]
                measure = dataclasses.replace(measure, words=measure.words.take(recorded))
            elif len(recorded) < len(words):
                queries = [words[number] for number in recorded]
        division = Division(folder.work / "rows", config.pick(Runtime), sharding)
        if top:
            names = queries or words, words
            write_neighbours(folder.staged / NEIGHBOURS, table, names, top, division)
        else:
            write_matrix(folder.staged / MATRIX, table, division)
        pairs, seconds = len(queries or words) * len(words), time.perf_counter() - started
        for name, listed in (WORDS, words), (QUERIES, queries):
            if listed:
                with create(folder.staged / name) as file:
                    file.writelines(f"{word}\n" for word in listed)
        save_measure(folder.staged, vocabulary.method, measure)
        write_unusable(folder.staged, vocabulary.missing)
        return {
            "format_version": FORMAT_VERSION,
            "method": vocabulary.method,
            "words": len(words),
            "queries": queries and len(queries),
            "pairs": pairs,
            "table": NEIGHBOURS if top else MATRIX,
            "unusable_words": len(vocabulary.missing),
            **metrics,
            "speed": None if resumed else round(pairs / seconds),
        }

    return run_in_folder(config, compute, _OUTPUTS, lambda: vocabulary.digests(config))


def summary(metrics: Metrics) -> str:
    rows, speed = metrics["queries"] or metrics["words"], metrics["speed"] or 0
    line = f"{metrics['method']} distances of {rows} by {metrics['words']} words"
    if speed >= 1e6:
        line += f" at {speed / 1e6:.0f} million pairs a second"
    return "\n".join([f"{line}: {metrics['table']}", *failure_lines(metrics)])
