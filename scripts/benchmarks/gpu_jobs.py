"""Every job on a GPU and on the CPU's cores: whether they agree, and how long each takes.

`gpu.py` calls it. The report is Markdown, and holds no path and nothing of the user's own.
"""

import functools
import itertools
import time
import traceback
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from harness import DATA, table

import segscore
from segscore.commands import doctor
from segscore.decoding.error_rates import ErrorRates

DEMO = Path(segscore.__file__).parent / "bundled/demo"
Verdict = tuple[bool, str]


class Job(NamedTuple):
    name: str
    run: Callable[..., Any]  # takes `device`
    agree: Callable[[Any, Any], Verdict]  # from the GPU's outcome and the CPU's


def same_words(found: Any, expected: Any) -> Verdict:
    """Rounding may decide between paths that all but tie, so a few words may differ."""
    rates, moved, doubt = ErrorRates(), [], [0.0]
    for one, other in zip(found.results(), expected.results(), strict=True):
        rates.add(other.text.split(), one.text.split())
        for word, twin in (
            zip(one.words, other.words, strict=True) if one.text == other.text else ()
        ):
            moved.append(abs(word.start - twin.start) > 0.015)
            doubt.append(abs((word.confidence or 0) - (twin.confidence or 0)))
    figures = rates.words.rate, np.mean(moved or [1]), np.mean(doubt)
    said = "{:.2%} of words differ, {:.2%} start elsewhere; confidences differ by {:.4f}"
    return max(figures) <= 0.02, said.format(*figures)


def as_accurate(corpus: Path, keys: dict[str, Any], found: Any, expected: Any) -> Verdict:
    """Training amplifies rounding, so two models are judged by their errors, on the CPU."""
    runs = (segscore.decode(model, corpus, device="cpu", **keys) for model in (found, expected))
    ours, theirs = (run.metrics["wer"] for run in runs)
    return ours <= 1.15 * theirs + 0.03, f"{ours:.1%} WER, and {theirs:.1%} for the CPU's model"


def same_distances(found: Any, expected: Any) -> Verdict:
    one, other = (segscore.load_distances(run).matrix() for run in (found, expected))
    rows = slice(None, None, len(one) // 500 + 1)
    same = np.isclose(one[rows], other[rows], rtol=1e-3, atol=1e-2).mean()
    return same == 1, f"{1 - same:.4%} of distances differ"


def same_tree(found: Any, expected: Any) -> Verdict:
    one, other = (run.metrics["tree_weight"] for run in (found, expected))
    return abs(one - other) <= 1e-3 * other, f"spanning trees of weight {one:.6g} and {other:.6g}"


def searches(name: str, model: Any, corpus: Path, lm: Path) -> Iterator[Job]:
    decode = functools.partial(segscore.decode, model, corpus, lm=lm)
    yield Job(f"`decode` {name}", decode, same_words)
    yield Job(
        "the same, `adapt=true nbest=5`", functools.partial(decode, adapt=True, nbest=5), same_words
    )
    yield Job(f"`align` {name}", functools.partial(segscore.align, model, corpus), same_words)


def training(name: str, corpus: Path, lexicon: Path, test: Path, lm: Path, **keys: Any) -> Job:
    train = functools.partial(segscore.train, corpus, lexicon, **keys)
    return Job(f"`train` {name}", train, functools.partial(as_accurate, test, {"lm": lm}))


def measures(name: str, **keys: Any) -> Iterator[Job]:
    yield Job(
        f"`distance` {name}", functools.partial(segscore.word_distances, **keys), same_distances
    )
    yield Job(f"`classes` {name}", functools.partial(segscore.word_classes, **keys), same_tree)


def demo_jobs() -> Iterator[Job]:
    """They come with the package. Their times are mostly those of compiling kernels."""
    data = DEMO / "train", DEMO / "lexicon.txt", DEMO / "test", DEMO / "commands.arpa"
    model = segscore.train(*data[:2], rounds=4, perturb=0, device="cpu")
    yield from searches("the demo", model, *data[2:])
    yield from measures("of the demo's words", model=model)
    yield training("the demo", *data, rounds=4, perturb=0)
    yield training("the demo, `segments=3`", *data, rounds=4, perturb=0, segments=3)


def real_jobs() -> Iterator[Job]:
    libri, an4 = DATA / "librispeech", DATA / "an4"
    lm, cmudict = libri / "novels.arpa.gz", DATA / "cmudict/cmudict.dict"
    yield from searches("`librispeech/train`", "english", libri / "train", lm)
    words = segscore.read_lexicon(cmudict).entries.items()
    some = segscore.Lexicon(dict(itertools.islice(words, 0, None, 5)))
    yield from measures("of a fifth of CMUdict", model="english", lexicon=some)
    judge = functools.partial(as_accurate, DATA / "fsdd/test", {"isolated": True})
    yield Job("`discover` `fsdd`", functools.partial(segscore.discover, DATA / "fsdd/train"), judge)
    yield training("`an4`", an4 / "train", an4 / "etc/an4.dic", an4 / "test", an4 / "etc/an4.lm")
    yield training("`librispeech`", libri / "train", cmudict, libri / "dev", lm)


def compared(job: Job, device: str) -> list[str]:
    """A job that fails is a row too, so that one fault does not hide the others."""
    outcomes, seconds = [], []
    try:
        for each in (device, "cpu"):
            start = time.perf_counter()
            outcomes.append(job.run(device=each))
            seconds.append(time.perf_counter() - start)
        agreed, how = job.agree(*outcomes)
    except Exception as error:
        traceback.print_exc()
        place = traceback.extract_tb(error.__traceback__)[-1]
        cause = f"{type(error).__name__} in {Path(place.filename).name}:{place.lineno}"
        return [job.name, "FAILED", cause, "", "", ""]
    times = [f"{each:.1f} s" for each in seconds]
    return [job.name, "ok" if agreed else "DIFFERS", how, *times, f"{seconds[1] / seconds[0]:.2f}×"]


def beside_cpu(given: dict[str, str]) -> bool:
    """Print the report for `given["device"]`. Returns whether every job agreed."""
    if given["device"] == "cuda" and not torch.cuda.is_available():
        print("PyTorch sees no GPU, so no job was run on one. Every GPU speed is a calculation.\n")
        return True
    print(f"```text\n{doctor.summary(segscore.doctor(device=given['device']).metrics)}\n```\n")
    jobs = itertools.chain(demo_jobs(), real_jobs() if DATA.is_dir() else ())
    rows = [compared(job, given["device"]) for job in jobs]
    table(["job", "verdict", "beside the CPU", given["device"], "CPU", "as fast"], rows)
    return all(row[1] == "ok" for row in rows)
