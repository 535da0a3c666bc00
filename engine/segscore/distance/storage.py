"""A distance run's files. `measure.safetensors` holds what it measured, for later jobs."""

import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import safetensors.numpy

from segscore.distance.measures import Measure
from segscore.errors import InputError
from segscore.formats.tables import table_rows
from segscore.formats.text import read_lines
from segscore.kernels.pair_scores.operands import EditWeights, Words
from segscore.lexicons.lines import MAX_PHONES

FORMAT_VERSION = 1
MEASURE = "measure.safetensors"
WORDS = "words.txt"
QUERIES = "queries.txt"
MATRIX = "matrix.npy"
NEIGHBOURS = "neighbours.tsv"
_WEIGHTS = ("substitution", "deletion", "insertion")
_WORDS = {"symbols": np.int32, "starts": np.int64, "firsts": np.int64, "identity": np.int32}


def estimate_size(measure: Measure, words: list[str]) -> int:
    """Estimate the bytes of a run's files, apart from its table."""
    arrays = *measure.weights.arrays, *(getattr(measure.words, name) for name in _WORDS)
    text = "\n".join([*words, *measure.symbols]).encode(errors="backslashreplace")
    return len(text) + sum(array.nbytes for array in arrays)


def save_measure(folder: Path, method: str, measure: Measure) -> None:
    arrays = dict(zip(_WEIGHTS, measure.weights.arrays, strict=True))
    arrays |= {name: getattr(measure.words, name) for name in _WORDS}
    header = {
        "format_version": FORMAT_VERSION,
        "method": method,
        "summed": measure.summed,
        "symbols": measure.symbols,
    }
    # One entry, since safetensors writes several in no fixed order.
    (folder / MEASURE).write_bytes(safetensors.numpy.save(arrays, {"segscore": json.dumps(header)}))


def load_measure(folder: Path) -> tuple[str, Measure]:
    """Read the method, and the measure of the words in `words.txt`, without any queries."""
    path = folder / MEASURE
    try:
        with safetensors.safe_open(path, "np") as file:
            header = json.loads(file.metadata()["segscore"])
            if (version := header["format_version"]) > FORMAT_VERSION:
                cause = f"the run has format version {version}, but this segscore reads up to"
                raise InputError(f"{cause} {FORMAT_VERSION}. Upgrade segscore.", path)
            weights = EditWeights(*map(file.get_tensor, _WEIGHTS))
            arrays = {n: np.array(file.get_tensor(n), kind).ravel() for n, kind in _WORDS.items()}
        words = Words(**arrays, reference=np.zeros(len(arrays["identity"])))
        measure = Measure(tuple(map(str, header["symbols"])), weights, header["summed"], words)
        return header["method"], _check_measure(measure)
    except (OSError, ValueError, LookupError, TypeError, safetensors.SafetensorError) as error:
        if isinstance(error, InputError) and error.path:
            raise
        raise InputError(f"the file is damaged: {error}", path) from None


def read_edges(path: Path) -> Iterator[tuple[str, str, float]]:
    """Yield the rows of `neighbours.tsv` or `tree.tsv` whose distance is finite."""
    for number, row in table_rows(path, ("word", "distance")):
        word, other = list(row.values())[:2]
        try:
            gap = float(row["distance"])
        except ValueError:
            raise InputError(f"{row['distance']!r} is not a distance", path, number) from None
        if abs(gap) < np.inf:
            yield word, other, gap


def read_axes(folder: Path) -> tuple[list[str], list[str] | None]:
    """Read the words of the columns, and those of the rows if they are others."""
    words = [word for _, word in read_lines(folder / WORDS)]
    if not (folder / QUERIES).exists():
        return words, None
    return words, [word for _, word in read_lines(folder / QUERIES)]


def _check_measure(measure: Measure) -> Measure:
    """The kernels check no bounds, so every index is checked here."""
    words = measure.words
    size = len(measure.symbols)
    if measure.weights.substitution.shape != (size, size) or not isinstance(measure.summed, bool):
        raise ValueError("its weights do not fit its phones")
    for bounds, end in (words.starts, len(words.symbols)), (words.firsts, len(words.starts) - 1):
        if bounds[0] != 0 or bounds[-1] != end or (bounds[1:] <= bounds[:-1]).any():
            raise ValueError("its pronunciations overlap")
    if len(words.identity) != len(words.lengths) or words.lengths.max() > 8 * MAX_PHONES:
        raise ValueError("its pronunciations do not fit its words")
    if words.symbols.min() < 0 or words.symbols.max() >= size:
        raise ValueError("a pronunciation has a phone that does not exist")
    return measure
