"""`segscore distance`: every word against every word, as a matrix or as nearest neighbours."""

import dataclasses
import time
from itertools import chain, compress

import numpy as np

from segscore.corpora.digests import digest_corpus
from segscore.decoding.word_recordings import score_recordings
from segscore.distance import storage
from segscore.distance.comparison import Comparison
from segscore.distance.matrix_files import StoredTable
from segscore.distance.rows import Rows, require_space, write_matrix, write_neighbours
from segscore.distance.similarity import Similarity
from segscore.distance.storage import MATRIX, MEASURE, NEIGHBOURS, QUERIES, WORDS
from segscore.errors import examples, format_count
from segscore.formats import account
from segscore.formats.digests import Digests
from segscore.lexicons.lexicon import Lexicon
from segscore.models.model import Model
from segscore.outputs import listings
from segscore.runtime.devices import require_runtime
from segscore.runtime.folders import Folder, run_folder
from segscore.runtime.options.config import Config, PathLike, Setting, configure
from segscore.runtime.runs import Metrics, Run
from segscore.settings.distances import Listing, Measuring, Weighing
from segscore.settings.jobs import Pronouncing, Sharding
from segscore.settings.runtime import Reading, Runtime

_OUTPUTS = (WORDS, QUERIES, MATRIX, NEIGHBOURS, MEASURE, *listings.LISTINGS)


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
    """Measure the distance from each word to each word. `load_distances` opens the result.

    Args:
        model: A model's folder, `"english"` or a loaded model. `method="edit"` needs none.
        lexicon: A lexicon, a list of words or `"cmudict"`; by default the model's words.
        method: `"phonemic"`, `"acoustic"`, `"edit"` or `"listener"`; by default, what the other
            keys suggest.
        queries: Other words, which are then the rows. One that the lexicon has is its own first
            neighbour.
        top: Keep only this many nearest neighbours of each word, in place of the matrix.
        within: Keep only the pairs that are nearer than this, in place of the matrix.
        out: The folder to write. Without it, the files last as long as the `Run` does.
        **settings: The other keys of `segscore distance --help`, such as `spelling` and `lm`.
    """
    given = {"model": model, "lexicon": lexicon, "queries": queries, "out": out}
    return run(configure("distance", method=method, top=top, within=within, **given, **settings))


@account.keep_account()
def run(config: Config) -> Run:
    comparison, digests = open_comparison(config)
    symmetric, acoustic = config["symmetric"], comparison.method == "acoustic"
    listing = Listing(top=config["top"], within=config["within"])
    sparse = listing != Listing()

    with run_folder(config, _OUTPUTS, digests) as folder:
        if folder.finished:
            return folder.finished
        resumed = any(folder.work.iterdir())
        measure, words = comparison.measure, list(comparison.lexicon.entries)
        queries = list(comparison.queries.entries) if comparison.queries else None
        table = Rows(measure, symmetric)
        if comparison.spelling is not None:
            table = Rows(Similarity(measure, queries or words, words, comparison.spelling), True)
        own = comparison.find_own_columns()
        metrics = _describe_ranking(comparison, own)
        if acoustic:
            stored, recorded, metrics = measure_recordings(comparison, symmetric, folder)
            own = np.arange(len(recorded)) if symmetric else recorded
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
                with listings.create_text(folder.staged / name) as file:
                    file.write("\n".join([*listed, ""]))
        storage.save_measure(folder.staged, comparison.method, measure)
        # The first release's pieces, which a job may resume from, lack a query's own name.
        itself = sparse and "listed_queries" in metrics
        executor = folder.executor("queries" if itself else "rows", sharded=not acoustic)
        if sparse:
            path, names = folder.staged / NEIGHBOURS, (queries or words, words)
            write_neighbours(path, table, names, own, itself, listing, executor)
        else:
            zeroed = None if measure.penalties is None else own
            write_matrix(folder.staged / MATRIX, table, zeroed, executor)
        pairs, seconds = len(queries or words) * len(words), time.perf_counter() - folder.started
        return folder.publish(
            {
                "format_version": storage.FORMAT_VERSION,
                "method": comparison.method,
                "words": len(words),
                "queries": queries and len(queries),
                "pairs": pairs,
                "table": NEIGHBOURS if sparse else MATRIX,
                **listings.write_unusable(folder.staged, comparison.missing),
                **listings.write_guesses(folder.staged, comparison.guesser.guesses),
                **metrics,
                "speed": None if resumed else round(pairs / seconds),
            }
        )


def _describe_ranking(comparison: Comparison, own: np.ndarray) -> Metrics:
    """Return the metrics that say what the distances hold, and which queries are not new."""
    metrics: Metrics = {}
    if comparison.spelling is not None:
        metrics |= {"ranked_by": "similarity", "spelling": comparison.spelling}
    if comparison.measure.penalties is not None:
        metrics |= {"ranked_by": "lm", "words_not_in_lm": len(comparison.uncounted)}
    if comparison.queries and (own >= 0).any():
        listed = list(compress(comparison.queries.entries, own >= 0))
        metrics |= {"listed_queries": len(listed), "first_listed": examples(listed)}
    return metrics


def open_comparison(config: Config) -> tuple[Comparison, Digests]:
    """Read the words that a job of `distance` or `classes` compares, and digest its inputs."""
    reading = config.pick(Reading)
    require_runtime(config.pick(Runtime), config.pick(Sharding))
    queries, weighing = config.values.get("queries"), config.pick(Weighing)
    measuring, pronouncing = config.pick(Measuring), config.pick(Pronouncing)
    comparison = Comparison(measuring, pronouncing, reading, config["cache"], queries, weighing)
    if not comparison.utterances:
        return comparison, comparison.digest_inputs()
    comparison.utterances, digest = digest_corpus(comparison.utterances, reading, config["threads"])
    return comparison, chain(comparison.digest_inputs(), [("corpus", digest)])


def measure_recordings(
    comparison: Comparison, symmetric: bool, folder: Folder
) -> tuple[StoredTable, np.ndarray, Metrics]:
    """Return the acoustic distances, the numbers of the words that have a row, and the metrics."""
    reading, cache = folder.config.pick(Reading), folder.config["cache"]
    scored = score_recordings(comparison, symmetric, reading, cache, folder.executor("recordings"))
    metrics = {
        "utterances": len(comparison.utterances),
        **listings.write_failures(folder.staged, scored.failures, scored.damaged),
        "unrecorded_words": len(comparison.lexicon.entries) - len(scored.recorded),
    }
    return scored.table, scored.recorded, metrics


def summary(metrics: Metrics) -> str:
    rows, speed = metrics["queries"] or metrics["words"], metrics["speed"] or 0
    what = "similarities" if metrics.get("ranked_by") == "similarity" else "distances"
    line = f"{metrics['method']} {what} of {rows} by {metrics['words']} words"
    if speed >= 1e6:
        line += f" at {speed / 1e6:.0f} million pairs a second"
    lines = [f"{line}: {metrics['table']}"]
    if count := metrics.get("listed_queries"):
        lines.append(f"the list already has {count} of the queries: {metrics['first_listed']}")
    if count := metrics.get("words_not_in_lm"):
        lines.append(f"the language model lacks {format_count(count, 'word')}, taken as its rarest")
    return "\n".join([*lines, *listings.describe_listings(metrics)])
