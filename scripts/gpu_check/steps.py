"""The steps of the check. `python -m gpu_check.steps NAME` runs one, and prints its section.

A step yields its differences from the CPU. To add one, write it here and give it a time limit in
`supervisor.py`.
"""

import collections
import contextlib
import faulthandler
import functools
import json
import os
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch

import segscore
from cubins import compile_for, recorded_launches
from gpu_check import kit
from gpu_check.comparisons import Difference, compare_numbers, compare_results
from gpu_check.inputs import Inputs
from gpu_check.profiling import print_profile
from quick_interpreter import quicken
from segscore.commands.doctor import summary
from segscore.kernels.guard import triton_faults
from segscore.kernels.trials import OPERATIONS
from simulated_gpus import simulated_gpus

REHEARSAL = os.environ.get("TRITON_INTERPRET") == "1"
INPUTS = Inputs(tiny=REHEARSAL)
DEVICE = torch.device("cuda:0")
GPU: dict[str, Any] = {"device": str(DEVICE), "backend": "triton"}
CPU: dict[str, Any] = {"device": "cpu", "backend": "numba"}

_SCORING = "_terms", "_segments"
_SEARCH = "run_frames", "finish", "prune", "follow"
_COMPOSED = "run_frames with an n-gram model"
_TIMED_HOURS = 1, 4, 24
_LONG_ENOUGH = 10  # seconds of a timed job, after which a larger one would take too long


@contextlib.contextmanager
def require_kernels(*names: str) -> Iterator[None]:
    """Fail unless the block launches these Triton kernels. A rehearsal compiles them too."""
    triton_faults(DEVICE, OPERATIONS)  # now, so that the trials' launches do not count
    with recorded_launches(run=True) as launches:
        yield
    counts = collections.Counter(launch.kernel for launch in launches)
    counts.update(_COMPOSED for launch in launches if _composes(launch))
    print(f"- Launched {', '.join(f'{name} ({count})' for name, count in counts.items())}.")
    if missing := [name for name in names if not counts[name]]:
        raise RuntimeError(f"the job never launched {', '.join(missing)}")
    if REHEARSAL:
        cubins = compile_for(launches, [90])
        print(f"- Triton {cubins[0].triton} compiles those for an H100.")


def _composes(launch: Any) -> bool:
    return launch.kernel == "run_frames" and launch.arguments[0].arcs.lookups.size > 1


def decode_english(corpus: Path, lexicon: Path | None = None, **keys: Any) -> segscore.Run:
    lexicon = lexicon or INPUTS.lexicon()
    return segscore.decode("english", corpus, lexicon=lexicon, lm=kit.LM, **keys)


def doctor() -> Iterator[Difference]:
    run = segscore.doctor(**GPU)
    print(f"```text\n{summary(run.metrics)}\n```\n")
    yield Difference("exit status:", run.status, 0)


def decode() -> Iterator[Difference]:
    """With the trigram composed in the kernel. A graph of under 60 words is expanded instead."""
    lexicon = INPUTS.lexicon(tiny_size=60)
    expected = decode_english(INPUTS.speech, lexicon, nbest=3, **CPU)
    print(f"- The CPU has {expected.metrics['wer']:.2%} WER.")
    with require_kernels(*_SCORING, *_SEARCH, _COMPOSED, "gather", "share_out"):
        found = decode_english(INPUTS.speech, lexicon, nbest=3, **GPU)
    print(f"- The GPU has {found.metrics['wer']:.2%}.")
    yield from compare_results(list(found.results()), list(expected.results()))


def adapt() -> Iterator[Difference]:
    """Two passes. A boundary that rounding moves in the first changes every score in the second."""
    with require_kernels(*_SCORING, *_SEARCH):
        found = decode_english(INPUTS.speech, adapt=True, **GPU)
    expected = decode_english(INPUTS.speech, adapt=True, **CPU)
    yield from compare_results(list(found.results()), list(expected.results()), leeway=20)


def align() -> Iterator[Difference]:
    job = functools.partial(segscore.align, "english", INPUTS.speech, lexicon=INPUTS.lexicon())
    with require_kernels(*_SCORING, *_SEARCH):
        found = job(**GPU)
    expected = job(**CPU)
    yield from compare_results(list(found.results()), list(expected.results()))


def train() -> Iterator[Difference]:
    """The recipe with a network. Each stage amplifies the rounding of the last.

    Between two back ends on a CPU, the first stage differed by 0.03% and the last by 1.6%.
    """

    def train_stages(**keys: Any) -> list[float]:
        out = Path(tempfile.mkdtemp(), "model")
        keys |= {"perturb": 0, "vocabulary": "heard"}
        if REHEARSAL:  # one word is too little for LDA
            keys |= {"rounds": 2, "max_duration": 16, "discriminative": 0}
        else:
            keys |= {"rounds": 3, "epochs": 2}
        segscore.train(INPUTS.speech, INPUTS.lexicon(), out=out, **keys)
        stages = json.loads((out / "metrics.json").read_text())["stages"]
        scores = {each["stage"]: each["log_likelihood"] for each in stages}
        scores = {stage: round(score, 3) for stage, score in scores.items() if score is not None}
        print(f"- Log-likelihoods on {keys['device']}: {scores}")
        return list(scores.values())

    expected = train_stages(**CPU)
    with require_kernels(*_SCORING, *_SEARCH):
        found = train_stages(**GPU)
    yield compare_numbers("first stage's likelihood:", found[:1], expected[:1], 0.003)
    yield compare_numbers("stages' likelihoods:", found, expected, 0.04)


def distances() -> Iterator[Difference]:
    """Whole matrices by sums and by best paths, and then nearest neighbours, which skip tiles."""

    def measure(words: segscore.Lexicon, **keys: Any) -> Any:
        run = segscore.word_distances("english", words, **keys)
        if "top" in keys:  # which of two equally near words is listed may differ
            return [distance for _, _, distance in segscore.load_distances(run).neighbours()]
        return segscore.load_distances(run).matrix().copy()

    few = INPUTS.sample_words(8 if REHEARSAL else 3000)
    many = INPUTS.sample_words(16 if REHEARSAL else 40_000)
    for words, keys in (
        (few, {"method": "phonemic"}),
        (few, {"method": "edit"}),
        (many, {"top": 5}),
    ):
        with require_kernels("_score"):
            found = measure(words, **keys, **GPU)
        yield compare_numbers(f"distances with {keys}:", found, measure(words, **keys, **CPU), 1e-3)


def gradients() -> Iterator[Difference]:
    """The loss of transcripts against a graph with learnt weights, and both of its gradients."""
    batch, frames, longest, units = (2, 4, 2, 3) if REHEARSAL else (16, 300, 10, 100)
    torch.manual_seed(0)
    scores, transitions = torch.randn(batch, frames, longest, units), torch.randn(units, units)
    lengths = [frames - b * frames // (2 * batch) for b in range(batch)]
    labels = torch.randint(units, (batch, max(frames // 5, 2)))

    def differentiate(device: torch.device | str, backend: str) -> list[torch.Tensor]:
        given = scores.to(device).detach().requires_grad_(), transitions.clone().requires_grad_()
        loss = segscore.SemiMarkovLoss(reduction="none", backend=backend)
        losses = loss(given[0], labels, lengths, segscore.Graph.fully_connected(given[1]))
        return [each.detach().cpu() for each in (losses, *torch.autograd.grad(losses.sum(), given))]

    expected = differentiate("cpu", "numba")
    with require_kernels("sum_forward", "sum_backward"):
        found = differentiate(DEVICE, "triton")
    start = time.perf_counter()
    again = differentiate(DEVICE, "triton")
    print(f"- A batch of {[*scores.shape]} takes {1000 * (time.perf_counter() - start):.0f} ms.")
    yield compare_numbers("losses:", found[0], expected[0], 1e-5)
    yield compare_numbers("gradients of scores:", found[1], expected[1], 1e-3)
    yield compare_numbers("gradients of transitions:", found[2], expected[2], 1e-3)
    changed = sum(not torch.equal(a, b) for a, b in zip(found, again, strict=True))
    yield Difference("results whose bits change in a second run:", changed, 0)


def time_decoding(place: dict[str, Any]) -> Iterator[Difference]:
    """Time whole jobs, files to files, of growing size. Every copy must give the CPU's result."""
    reference = decode_english(INPUTS.speech, **CPU)
    hours = reference.metrics["audio_seconds"] / 3600

    def time_job(copies: int) -> tuple[segscore.Run, float]:
        corpus = INPUTS.repeat_speech(copies)
        start = time.perf_counter()
        run = decode_english(corpus, **place)
        seconds = time.perf_counter() - start
        speed = 3600 * hours * copies / seconds
        print(f"- {hours * copies:.2f} hours in {seconds:.1f} s: {speed:,.0f}× real time.")
        return run, seconds

    cores = len(os.sched_getaffinity(0))
    print(f"- On {place['device']}, with {cores} cores. The first job warms up.")
    time_job(1)
    sizes = [1, 2] if REHEARSAL else [round(each / hours) for each in _TIMED_HOURS]
    times: list[float] = []
    for copies in sizes:
        run, seconds = time_job(copies)
        times.append(seconds)
        if len(times) > 1 and seconds > _LONG_ENOUGH:
            break
    if times[-1] > times[0]:
        speed = 3600 * hours * (copies - sizes[0]) / (times[-1] - times[0])
        print(f"- Without a job's fixed costs, that is {speed:,.0f}× real time.")
    yield from compare_results(list(run.results()), copies * list(reference.results()))


def gpu_speed() -> Iterator[Difference]:
    yield from time_decoding(GPU)
    if not REHEARSAL:
        print(f"- The GPU held {torch.cuda.max_memory_allocated(DEVICE) / 2**30:.1f} GiB at most.")


def cpu_speed() -> Iterator[Difference]:
    yield from time_decoding(CPU)


def profile() -> Iterator[Difference]:
    """A warm decode of about four hours, which is two rounds of the GPU's pipeline."""
    if not REHEARSAL:
        decode_english(INPUTS.speech, **GPU)
    corpus = INPUTS.repeat_speech(1 if REHEARSAL else 40)
    with print_profile(simulated=REHEARSAL):
        run = decode_english(corpus, **GPU)
    print(f"\nThat was {run.metrics['audio_seconds'] / 3600:.2f} hours of speech.\n")
    yield Difference("utterances that failed:", len(run.failures()), 0)


def main(step: str) -> bool:
    # If it crashes, or is about to be killed for taking too long, the report says where it was.
    faulthandler.enable()
    faulthandler.dump_traceback_later(max(float(os.environ.get("STEP_SECONDS", 3600)) - 8, 1))
    if REHEARSAL:
        quicken()
    elif not torch.cuda.is_available():
        sys.exit("PyTorch sees no GPU. With --rehearse, the check runs on a simulated one.")
    verdicts = []
    # The interpreter takes a while over the guard's trials, so only `doctor` rehearses them.
    faults: dict[str, str] | None = None if step == "doctor" else {}
    with simulated_gpus(faults=faults) if REHEARSAL else contextlib.nullcontext():
        for difference in globals()[step]():
            print(difference)
            verdicts.append(difference.is_rounding)
    return bool(verdicts) and all(verdicts)


if __name__ == "__main__":
    sys.exit(not main(sys.argv[1]))
