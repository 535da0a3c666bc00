"""The device's part in decoding LibriSpeech with `novels.arpa.gz`, counted on the simulated GPU.

`gpu.py` calls it. `gpu_counts.py` does the counting.
"""

import contextlib
import gc
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import soundfile
import torch
from gpu_counts import SECTOR, Code, TensorWork, Work, counted, loops
from harness import DATA, command, scratch, table
from segscore.formats.audio import read_audio
from segscore.formats.corpus import read_corpus
from segscore.formats.utterances import Utterance
from simulation import compile_launches, quicken, recorded_launches, simulated_gpus
from triton.runtime import interpreter

import segscore
from segscore.commands import decode
from segscore.features.blocks import spread
from segscore.kernels.segment_scores import make_scorer
from segscore.kernels.segment_scores import triton_backend as scoring
from segscore.kernels.semi_markov import device_graph, numba_backend, workspace
from segscore.settings.runtime import Reading, Runtime

DEV, LM = DATA / "librispeech/dev", DATA / "librispeech/novels.arpa.gz"
SHORT, LONG = 2, 30  # seconds
MB = 2**20

# An A100 SXM 40 GB. Each multiprocessor starts four warps' instructions in a cycle, of which two
# may be float32 products, and one a read of the first-level cache or of shared memory.
MULTIPROCESSORS, CYCLES = 108, 1.41e9
INSTRUCTIONS, FLOPS, READS = (n * MULTIPROCESSORS * CYCLES for n in (4, 128, 1))
MEMORY, SECOND_LEVEL, BUS = 1555e9, 5120 * CYCLES, 32e9  # bytes/s
LAUNCH, MISS, BARRIER = 5e-6, 500 / CYCLES, 40 / CYCLES  # assumed, in seconds
BATCH = 2 * MULTIPROCESSORS  # the programs of the search that run at once


class Cost(NamedTuple):
    """Of one step, for each frame."""

    step: str
    instructions: float = 0  # of warps
    flops: float = 0
    reads: float = 0  # of warps, from the first-level cache and shared memory
    second_level: float = 0  # bytes
    memory: float = 0  # bytes

    def bound(self) -> tuple[float, str]:
        rates = INSTRUCTIONS, FLOPS, READS, SECOND_LEVEL, MEMORY
        names = "instructions", "arithmetic", "cached reads", "the second-level cache", "memory"
        return max((n / rate, name) for n, rate, name in zip(self[1:], rates, names, strict=True))


def speech(folder: Path, seconds: int) -> Path:
    """A corpus of one recording: utterances from all over `dev`, end to end."""
    waves = [read_audio(each, Reading()) for each in spread(read_corpus(DEV, Reading()), 5)]
    samples, rate = np.concatenate([samples for samples, _ in waves]), waves[0][1]
    (folder := folder / f"{seconds}s").mkdir()
    soundfile.write(folder / "speech.wav", samples[: seconds * rate], rate)
    return folder


def interpreted(given: dict[str, str]) -> bool:
    """As a user would run it: a whole process, with an empty cache."""
    with scratch() as folder:
        keys = {"model": given["model"], "corpus": speech(folder, SHORT), "lm": LM, "threads": 1}
        rows = []
        for backend in ("triton", "numba"):
            out, cache = folder / backend, folder / f"{backend}-cache"
            with mock.patch.dict(os.environ, XDG_CACHE_HOME=str(cache)):
                ran = command("decode", None, backend=backend, out=out, **keys)
            words = (out / "text").read_text().strip().partition(" ")[2]
            rows.append([backend, words, f"{ran.cpu_seconds:.0f}", f"{ran.peak_mb:,.0f}"])
    table([f"{SHORT} s of speech", "words", "CPU s", "peak MB"], rows)
    return rows[0][1] == rows[1][1] != ""


class Decoded(NamedTuple):
    words: str
    frames: int
    arcs: int  # that leave the live nodes of the CPU's search


def worker_parts(model: str, corpus: Path) -> tuple[Any, ...]:
    """What `decode` makes its worker of, but for the `Runtime`."""
    with mock.patch.object(decode, "DecodeWorker", wraps=decode.DecodeWorker) as made:
        segscore.decode(model, corpus, lm=LM, device="cpu", threads=1)
    return made.call_args.args[:-1]


def words_of(worker: Any, utterances: list[Utterance]) -> str:
    return " ".join(
        each.text for block in worker.results([[u] for u in utterances]) for each in block
    )


def on_cpu(worker: Any, utterances: list[Utterance]) -> Decoded:
    advance, frames, arcs = numba_backend.Forward._advance, [], []

    def watched(forward: Any, item: int, *more: Any) -> Any:
        tokens, first = advance(forward, item, *more), forward.search.graphs[item].adjacency.first
        frames.append(len(tokens.offsets))
        arcs.append(int(np.diff(first[::2])[tokens.states[: tokens.first[-1]]].sum()))
        return tokens

    with mock.patch.object(numba_backend.Forward, "_advance", watched):
        return Decoded(words_of(worker, utterances), sum(frames), sum(arcs))


@contextlib.contextmanager
def scored_by_the_cpu() -> Iterator[list[Any]]:
    """Scoring allocates as ever, but its launches are only listed, to be counted when compiled."""
    score, launches, twins = scoring.Scorer.__call__, [], {}

    def stand_in(scorer: Any, features: Any, *more: Any, **named: Any) -> Any:
        with recorded_launches() as made:
            out = score(scorer, features, *more, **named)
        launches.extend(made)
        with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
            if scorer not in twins:
                twins[scorer] = make_scorer(scorer.trajectories, "numba")
            return out.copy_(twins[scorer](features, *more, **named))

    with mock.patch.object(scoring.Scorer, "__call__", stand_in):
        yield launches


@contextlib.contextmanager
def without_the_interpreters_traces() -> Iterator[None]:
    """It copies every argument in and out, and its garbage keeps them alive. A GPU does neither."""
    launch = interpreter.GridExecutor.__call__

    def unseen(*args: Any, **named: Any) -> None:
        with torch._C._DisableTorchDispatch():
            launch(*args, **named)
        gc.collect(1)

    with mock.patch.object(interpreter.GridExecutor, "__call__", unseen):
        yield


def scoring_costs(scorer: Any, launches: list[Any]) -> tuple[list[Cost], list[list[str]]]:
    """From the code for sm_80 and how often each of its loops turns; and a table of `_segments`."""
    code = {cubin.kernel: loops(cubin.binary) for cubin in compile_launches(launches[:2], (80,))}
    _, weights, _, bank = scorer._packed
    (inner, columns), (longest, units) = weights.shape, bank.durations.shape
    rows, warps = scoring.padded(scoring.TILE + longest, scoring._FRAMES), 4

    def each_frame(kernel: str, *turns: float) -> Code:
        return Code(*np.dot(turns, code[kernel]) * warps / scoring.TILE)

    steps = rows // scoring._FRAMES
    terms = each_frame("_terms", *columns / scoring._COLUMNS * np.cumprod([1, steps, inner / 16]))
    # A program takes as many turns as the largest of its units needs.
    blocks = range(0, units, scoring._UNITS)
    counts, heights = (np.maximum.reduceat(x.cpu().numpy(), blocks) for x in bank[3:5])
    programs = scoring.TILE * scoring.padded(longest, 4) / scoring._SEGMENTS
    turns = programs * np.array([len(blocks), counts.sum(), counts @ heights])
    segments, written = each_frame("_segments", *turns), 4 * columns * rows / scoring.TILE
    scopes = "a program", "each trajectory", "each of its terms"
    listed = [
        [scope, f"{each.instructions}", f"{each.loads}", f"{n * warps / scoring.TILE:,.0f}"]
        for scope, each, n in zip(scopes, code["_segments"], turns, strict=True)
    ]
    return [
        Cost("`_terms`", terms.instructions, inner * written / 2, sum(terms[1:]), 0, written),
        Cost("`_segments`", segments[0], 0, sum(segments[1:]), 0, written + 4 * longest * units),
    ], listed


def search_cost(name: str, work: Work, frames: float) -> Cost:
    counts = work.instructions, 0, 0, SECTOR * work.sectors, work.memory.total()
    return Cost(f"`{name}`", *(each / frames for each in counts))


def counts(given: dict[str, str]) -> bool:
    quicken()
    with scratch() as folder:
        short, long = (read_corpus(speech(folder, n), Reading()) for n in (SHORT, LONG))
        parts = worker_parts(given["model"], Path(short[0].source).parent)
        cpu = decode.DecodeWorker(*parts, Runtime(device="cpu", threads=1))  # type: ignore[call-arg]
        usual = on_cpu(cpu, list(spread(read_corpus(DEV, Reading()), 16)))
        expected = [on_cpu(cpu, each) for each in (short, long)]

        with simulated_gpus(2**40, {}, 38 * 2**30) as gpus, scored_by_the_cpu() as launches:
            gpu = decode.DecodeWorker(*parts, Runtime(device="cuda:0", threads=1))  # type: ignore[call-arg]
            with counted("_arrive") as works:
                found = [words_of(gpu, short)]
            costs, segments = scoring_costs(gpu._decoder._final.scorer, launches)
            gc.collect()
            shared = gpus.peak = gpus.used
            for tally in (gpus.launches, gpus.waits, launches):
                tally.clear()
            gpus.downloaded = 0
            # Wider blocks only make the interpreter quicker.
            with (
                mock.patch.object(workspace, "LANES", 8192),
                without_the_interpreters_traces(),
                TensorWork() as tensors,
            ):
                found.append(words_of(gpu, long))

    sample, frames = expected[0], expected[1].frames
    touched = works["run_frames"].reads["graph.arcs.units"]
    graph = sum(
        t.nbytes for g in device_graph._uploaded.values() for d in g.values() for p in d for t in p
    )
    kernels = gpus.launches.total() + len(launches)
    agreed = found == [each.words for each in expected]
    doubled = sum(map(sum, workspace.Plan._doublings.values()))
    table(
        ["count", "GPU", "beside"],
        [
            [f"words of {SHORT} s and of {LONG} s", "the CPU's" if agreed else "DIFFER", ""],
            ["arcs touched in a frame", f"{touched / sample.frames:,.0f}",
             f"{touched / sample.arcs:.2f}× the CPU's {sample.arcs / sample.frames:,.0f}"],
            [f"device memory for {LONG} s", f"{(gpus.peak - shared) / MB:.1f} MB",
             f"{graph / MB:.0f} MB of graph and {(shared - graph) / MB:.0f} MB of model, shared"],
            ["searches repeated for want of room", doubled, ""],
            [f"launches for a batch of {LONG} s", kernels, f"{tensors.launches} tensor operations"],
            ["waits for a batch", gpus.waits.total(), f"{gpus.downloaded / 1000:.0f} kB come back"],
        ],
    )  # fmt: skip
    table(["`_segments`: once for", "instructions", "loads", "by warps, a frame"], segments)

    # The search's counts are scaled from the short sample to the arcs of a usual frame.
    scaled = sample.arcs / (usual.arcs / usual.frames)
    costs += [search_cost(name, work, scaled) for name, work in works.items()]
    other = Cost("tensor operations", 0, tensors.flops / frames, 0, 0, tensors.memory / frames)
    waiting = sum(MISS * w.accesses + BARRIER * w.barriers for w in works.values()) / scaled / BATCH
    ceiling([other, *costs], (kernels + tensors.launches) / frames / BATCH, waiting, LONG / frames)
    print(f"A frame of `dev` has {usual.arcs / usual.frames:,.0f} arcs.\n")
    return agreed


def ceiling(costs: list[Cost], launches: float, waiting: float, frame: float) -> None:
    """Steps follow one another, and each takes as long as its scarcest resource."""
    bounds = [cost.bound() for cost in costs]
    rows = [
        [cost.step, *(f"{n / 1000:,.1f}" if n else "" for n in cost[1:]), f"{1e6 * time:.3f}", by]
        for cost, (time, by) in zip(costs, bounds, strict=True)
    ]
    # Samples go up as float32.
    rest = {"launches": LAUNCH * launches, "uploading samples": 4 * 16000 * frame / BUS}
    rows += [[step, *[""] * 5, f"{1e6 * time:.3f}", ""] for step, time in rest.items()]
    total = sum(time for time, _ in bounds) + sum(rest.values())
    for step, time in (("ceiling", total), ("if every load of the search waits", total + waiting)):
        rows.append(
            [f"**{step}**", *[""] * 5, f"{1e6 * time:.3f}", f"{frame / time:,.0f}× real time"]
        )
    amounts = (
        "k instructions",
        "kFLOP",
        "k cached reads",
        "kB from the second level",
        "kB of memory",
    )
    table(["calculated for a frame on an A100", *amounts, "µs", "bound by"], rows)
