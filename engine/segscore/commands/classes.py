"""`segscore classes`: groups of words that sound alike, from a minimum spanning tree."""

import dataclasses
import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from segscore.commands.distance import measure_recordings, open_comparison
from segscore.distance.averages import ClassModels, average_models, find_other_classes
from segscore.distance.comparison import Comparison
from segscore.distance.cuts import cut_edges, number_classes
from segscore.distance.matrix_files import StoredTable
from segscore.distance.measures import Measure
from segscore.distance.rows import Rows, map_nearest
from segscore.distance.runs import load_distances, read_ranking
from segscore.distance.storage import MATRIX, MEASURE, QUERIES, WORDS, load_measure
from segscore.distance.trees import Tree, find_spanning_tree
from segscore.errors import InputError
from segscore.formats import account
from segscore.formats.digests import Digests, digest_files
from segscore.lexicons.lexicon import Lexicon
from segscore.models.model import Model
from segscore.outputs import listings
from segscore.runtime.devices import require_runtime
from segscore.runtime.folders import Folder, run_folder
from segscore.runtime.options.config import Config, PathLike, Setting, configure
from segscore.runtime.resources import own_runtime
from segscore.runtime.runs import Metrics, Run
from segscore.settings.distances import Clustering, Measuring
from segscore.settings.jobs import Sharding
from segscore.settings.runtime import Runtime

_CLASSES = "classes.tsv"
_TREE = "tree.tsv"
_MODELS = "class_models.jsonl"
_OUTPUTS = (_CLASSES, _TREE, _MODELS, *listings.LISTINGS)


class _Words(NamedTuple):
    names: list[str]
    distances: Measure | StoredTable
    measure: Measure | None  # for the averaged models; a bare matrix has none
    metrics: Metrics


def word_classes(
    distances: Run | PathLike | None = None,
    *,
    model: Model | PathLike | None = None,
    lexicon: Lexicon | PathLike | None = None,
    out: PathLike | None = None,
    **settings: Setting,
) -> Run:
    """Group the words that sound alike.

    Args:
        distances: A run of `word_distances`, or its folder. Without it, give that job's keys.
        model: A model's folder, `"english"` or a loaded model. `method="edit"` needs none.
        lexicon: A lexicon, a list of words or `"cmudict"`; by default the model's words.
        out: The folder to write. Without it, the files last as long as the `Run` does.
        **settings: The other keys of `segscore classes --help`.
    """
    folder = distances.out if isinstance(distances, Run) else distances
    given = {"model": model, "lexicon": lexicon, "out": out}
    return run(configure("classes", distances=folder, **given, **settings))


@account.keep_account()
def run(config: Config) -> Run:
    settings = config.pick(Clustering)
    runtime = own_runtime(config.pick(Runtime), config.pick(Sharding))
    source: _Words | Comparison
    if settings.distances:
        source, digests = _read_run(config)
    elif config["model"] or config["lexicon"]:
        source, digests = open_comparison(config)
    else:
        example = f"segscore classes {config.command.example}"
        raise InputError(f"classes needs distances=, model= or lexicon=. For example: {example}")

    with run_folder(config, _OUTPUTS, digests) as folder:
        if folder.finished:
            return folder.finished
        words = source if isinstance(source, _Words) else _measure_words(source, folder)
        names, distances, measure, metrics = words
        tree = _grow_tree(Rows(distances, symmetric=True), folder)
        cut = cut_edges(tree, settings.alpha, settings.beta, settings.depth)
        classes = number_classes(tree, cut)
        members = classes[:, None]
        if measure:
            models = average_models(measure, classes)
            with listings.create_text(folder.staged / _MODELS) as file:
                file.writelines(_format_models(models, measure, names, np.bincount(classes)))
            if settings.overlap:
                others = find_other_classes(models, measure, classes, settings.overlap, runtime)
                members = np.hstack([members, others])
        rows = zip(names, members.tolist(), strict=True)
        pairs = ((name, number) for name, numbers in rows for number in numbers if number >= 0)
        listings.write_tsv(folder.staged / _CLASSES, ("word", "class"), pairs)
        edges = zip(tree.ends.tolist(), tree.weights.tolist(), cut.tolist(), strict=True)
        lines = ((names[a], names[b], f"{w:.7g}", int(broken)) for (a, b), w, broken in edges)
        listings.write_tsv(folder.staged / _TREE, ("word", "neighbour", "distance", "cut"), lines)
        sizes = np.bincount(members[members >= 0])
        figures = {
            "words": len(names),
            "classes": len(sizes),
            "largest_class": int(sizes.max()),
            "singletons": int((sizes == 1).sum()),
            "mean_class_size": round(float(sizes[classes].mean()), 3),
            "tree_weight": float(tree.weights.sum(dtype=np.float64)),
        }
        return folder.publish(metrics | figures)


def _measure_words(comparison: Comparison, folder: Folder) -> _Words:
    names, measure = list(comparison.lexicon.entries), comparison.measure
    metrics: Metrics = {"method": comparison.method}
    metrics |= listings.write_unusable(folder.staged, comparison.missing)
    metrics |= listings.write_guesses(folder.staged, comparison.guesser.guesses)
    if comparison.method != "acoustic":
        return _Words(names, measure, measure, metrics)
    table, recorded, found = measure_recordings(comparison, True, folder)
    measure = dataclasses.replace(measure, words=measure.words.take(recorded))
    return _Words([names[number] for number in recorded], table, measure, metrics | found)


def _read_run(config: Config) -> tuple[_Words, Digests]:
    """A run's matrix, if that has every pair. Else pairs are scored again as they are needed."""
    require_runtime(config.pick(Runtime), config.pick(Sharding))
    if (
        dataclasses.replace(config.pick(Measuring), symmetric=False) != Measuring()
        or config["extra_lexicon"]
    ):
        raise InputError("give distances= or the keys of distance, not both")
    path: Path = config["distances"]
    opened = load_distances(path)
    names, square = opened.words, opened.queries is opened.words
    method, measure = load_measure(path) if (path / MEASURE).exists() else (None, None)
    if config["overlap"] and not measure:
        raise InputError(f"overlap needs pronunciations, and there is no {MEASURE}", path)
    whole, ranking = square and (path / MATRIX).exists(), read_ranking(path)
    if ranking == "similarity" and not whole:
        cause = "classes by similarity need the whole matrix"
        raise InputError(f"{cause}: run distance without top=, within= or queries=", path)
    source: Measure | StoredTable
    # Words do not sound less alike for being rare, so a language model's part is left out.
    if measure and method != "acoustic" and (ranking == "lm" or not whole):
        source = measure
    else:
        if method == "acoustic" and not (path / MATRIX).exists():
            cause = "acoustic classes need the whole matrix: run distance without top= or within="
            raise InputError(f"{cause}, or give its keys to classes", path)
        opened.matrix()
        numbers = {word: number for number, word in enumerate(names)}
        if not square and (stray := [word for word in opened.queries if word not in numbers]):
            raise InputError(f"'{stray[0]}' has a row of the matrix but no column", path / QUERIES)
        rows = np.arange(len(opened.queries))
        columns = rows if square else np.array([numbers[word] for word in opened.queries])
        names, source = opened.queries, StoredTable(path / MATRIX, rows, columns, symmetric=True)
        measure = measure and dataclasses.replace(measure, words=measure.words.take(columns))
    used = [WORDS, QUERIES, MEASURE, *([MATRIX] if isinstance(source, StoredTable) else [])]
    files = [path / name for name in used if (path / name).exists()]
    words = _Words(names, source, measure, {"method": method})
    return words, iter([("distances", digest_files(files))])


def _grow_tree(table: Rows, folder: Folder) -> Tree:
    """Every pass is journalled. Only the first has all the words, and is worth sharding."""
    passes = itertools.count()

    def nearest(rows: np.ndarray, groups: np.ndarray) -> np.ndarray:
        number = next(passes)
        executor = folder.executor(f"pass-{number}", sharded=not number)
        return map_nearest(table, rows, groups, folder.config["top"], executor)

    return find_spanning_tree(table.shape[0], nearest)


def _format_models(
    models: ClassModels, measure: Measure, names: list[str], sizes: np.ndarray
) -> Iterator[str]:
    phones = [measure.symbols[symbol] for symbol in models.symbols.tolist()]
    entries = list(zip(phones, models.shares.round(6).tolist(), strict=True))
    columns = [dict(entries[a:b]) for a, b in itertools.pairwise(models.bounds.tolist())]
    for number, (first, last) in enumerate(itertools.pairwise(models.starts.tolist())):
        centre = names[models.centres[number]]
        facts = {"class": number, "size": int(sizes[number]), "centre": centre}
        yield json.dumps({**facts, "sources": columns[first:last]}, ensure_ascii=False) + "\n"


def summary(metrics: Metrics) -> str:
    line = (
        f"{metrics['words']} words in {metrics['classes']} classes: the largest has "
        f"{metrics['largest_class']}, and {metrics['singletons']} have one word"
    )
    return "\n".join([line, *listings.describe_listings(metrics)])
