"""Word lattices as Kaldi's tools read them: a text archive of compact lattices, and its words."""

import gzip
from collections.abc import Iterable
from pathlib import Path

from segscore.outputs.listings import create_text
from segscore.records.results import WordLattice

ARCHIVE = "lat.1.gz"
SYMBOLS = "words.txt"

_FRAME_RATE = 100  # Kaldi's tools assume it
_GRAMMAR_SYMBOLS = ("#0", "<s>", "</s>")  # `arpa2fst` needs them in its table


def write_lattices(
    folder: Path, lattices: Iterable[tuple[str, WordLattice]], insertion_penalty: float
) -> None:
    """Write each utterance's lattice under its id.

    The insertion penalty goes into the acoustic costs. Scaling the graph's costs then does just
    what `lm_weight` does.
    """
    numbers = {"": 0}
    with gzip.GzipFile(folder / ARCHIVE, "wb", compresslevel=6, mtime=0) as archive:
        for name, lattice in lattices:
            frames = [round(_FRAME_RATE * time) for time in lattice.times]
            lines = ["_".join(name.split()) + " "]
            for source, target, word, acoustic_score, lm_score in lattice.links:
                number = numbers.setdefault(word, len(numbers))
                cost = insertion_penalty * bool(word) - acoustic_score
                # Kaldi has a transition's number for each frame, and takes times from their count.
                alignment = "_".join("1" * (frames[target] - frames[source]))
                lines.append(f"{source} {target} {number} {-lm_score:.4f},{cost:.3f},{alignment}")
            lines += [str(len(frames) - 1), "", ""]
            archive.write("\n".join(lines).encode(errors="backslashreplace"))
    symbols = dict.fromkeys([*numbers, *_GRAMMAR_SYMBOLS])
    with create_text(folder / SYMBOLS) as table:
        table.writelines(f"{word or '<eps>'} {number}\n" for number, word in enumerate(symbols))
