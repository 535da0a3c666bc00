"""`segscore distance`: every word against every word, as a matrix or as nearest neighbours."""

import dataclasses
import time

from segscore.commands.steps.distance_rows import (
    Rows,
    require_space,
    write_matrix,
    write_neighbours,
)
from segscore.commands.steps.guessing import GUESSES, guess_lines
from segscore.commands.steps.listings import FAILED, UNUSABLE, create, failure_lines, write_unusable
from segscore.commands.steps.measuring import open_vocabulary
from segscore.commands.steps.recordings import score_recordings
from segscore.distance import storage
from segscore.distance.storage import MATRIX, MEASURE, NEIGHBOURS, QUERIES, WORDS
from segscore.formats import account
from segscore.lexicons.lexicon import Lexicon
from segscore.models.model import Model
from segscore.runtime.folders import run_folder
from segscore.runtime.options.config import Config, PathLike, Setting, configure
from segscore.runtime.runs import Metrics, Run
from segscore.settings.distances import Listing

_OUTPUTS = (WORDS, QUERIES, MATRIX, NEIGHBOURS, MEASURE, FAILED, UNUSABLE, GUESSES)


def word_distances(
    model: Model | PathLike | None = None,
    lexicon: Lexicon | PathLike | None = None,
    *,
    method: str | None = None,
    queries: Lexicon | PathLike | None = None,
    top: int | None = None,
    within: float | None = None,
    out: PathLike | None = None,
    **settings: Setting,
) -> Run:
    """The distance from each word, or each of `queries`, to each word. See `load_distances`.

    `settings` are the other keys of `segscore distance --help`.
    """
    given = {"model": model, "lexicon": lexicon, "queries": queries, "out": out}
    return run(configure("distance", method=method, top=top, within=within, **given, **settings))


@account.keep_account()
def run(config: Config) -> Run:
    vocabulary, symmetric = open_vocabulary(config), config["symmetric"]
    listing = Listing(top=config["top"], within=config["within"])
    sparse = listing != Listing()

    with run_folder(config, _OUTPUTS, vocabulary.digests(config)) as folder:
        if folder.finished:
            return folder.finished
        resumed = any(folder.work.iterdir())
        measure, words = vocabulary.measure, list(vocabulary.lexicon.entries)
        queries = list(vocabulary.queries.entries) if vocabulary.queries else None
        table, acoustic = Rows(measure, symmetric), vocabulary.method == "acoustic"
        metrics: Metrics = {}
        if acoustic:
            stored, recorded, metrics = score_recordings(vocabulary, symmetric, folder)
            table = Rows(stored, symmetric)
            if symmetric:
                words = [words[number] for number in recorded]
                measure = dataclasses.replace(measure, words=measure.words.take(recorded))
            elif len(recorded) < len(words):
                queries = [words[number] for number in recorded]
        # These come first, so that the room that is left for the table is known.
        if not (folder.staged / MEASURE).exists():
            what = (
                f"the list of {len(words)} words, with the costs of {len(measure.symbols)} phones,"
            )
            size = storage.estimate_size(measure, [*words, *(queries or ())])
            require_space(folder.staged, size, what, "Choose an out on another disk.")
        for name, listed in (WORDS, words), (QUERIES, queries):
            if listed:
                with create(folder.staged / name) as file:
                    file.write("\n".join([*listed, ""]))
        storage.save_measure(folder.staged, vocabulary.method, measure)
        executor = folder.executor("rows", sharded=not acoustic)
        if sparse:
            names = queries or words, words
            write_neighbours(folder.staged / NEIGHBOURS, table, names, listing, executor)
        else:
            write_matrix(folder.staged / MATRIX, table, executor)
        pairs, seconds = len(queries or words) * len(words), time.perf_counter() - folder.started
        write_unusable(folder.staged, vocabulary.missing)
        return folder.publish(
            {
                "format_version": storage.FORMAT_VERSION,
                "method": vocabulary.method,
                "words": len(words),
                "queries": queries and len(queries),
                "pairs": pairs,
                "table": NEIGHBOURS if sparse else MATRIX,
                "unusable_words": len(vocabulary.missing),
                **vocabulary.words.write(folder.staged),
                **metrics,
                "speed": None if resumed else round(pairs / seconds),
            }
        )


def summary(metrics: Metrics) -> str:
    rows, speed = metrics["queries"] or metrics["words"], metrics["speed"] or 0
    line = f"{metrics['method']} distances of {rows} by {metrics['words']} words"
    if speed >= 1e6:
        line += f" at {speed / 1e6:.0f} million pairs a second"
    return "\n".join(
        [f"{line}: {metrics['table']}", *guess_lines(metrics), *failure_lines(metrics)]
    )
