"""The semi-Markov search and its loss alone, beside flash-semicrf if that is installed.

scripts/benchmark search [device=cuda] [threads=1]
"""

import functools
import importlib.util
import tracemalloc
from collections.abc import Callable

import numpy as np
import torch
from harness import in_turns, medians, options, ratio, table

import segscore

BATCH, FRAMES, LABELS, LONGEST = 16, 300, 50, 30


def time_best_paths(device: torch.device, threads: int) -> None:
    scores = torch.randn(BATCH, FRAMES, LONGEST, LABELS, device=device)
    transitions = torch.randn(LABELS, LABELS)

    def ours() -> None:
        graph = segscore.Graph.fully_connected(transitions)
        found = segscore.semi_markov_search(scores, graph, threads=threads)
        assert found.paths and all(path and path.segments for path in found.paths)

    rivals = [ours]
    if importlib.util.find_spec("flash_semicrf"):
        from flash_semicrf import SemiMarkovCRFHead

        head = SemiMarkovCRFHead(num_classes=LABELS, max_duration=LONGEST).to(device)
        emissions = torch.randn(BATCH, FRAMES, LABELS, device=device)
        lengths = torch.full([BATCH], FRAMES, device=device)
        rivals.append(torch.no_grad()(lambda: head.decode_with_traceback(emissions, lengths)))
    ours()
    own, *peer = medians(*rivals)
    against = (
        f"{peer[0] / own:.0f}× flash-semicrf ({peer[0]:.2f} s)" if peer else "no peer installed"
    )
    what = f"best paths: batch {BATCH}, {FRAMES} frames, {LABELS} labels, durations to {LONGEST}"
    table(["what", "segscore", "beside the peer"], [[what, f"{1000 * own:.1f} ms", against]])


def time_forward_backward(device: torch.device, threads: int) -> None:
    """The log-sum with its gradients, against the best path on the same scores."""
    scores = torch.randn(16, 300, 10, 100, device=device, requires_grad=True)
    transitions = torch.randn(100, 100, requires_grad=True)
    search = functools.partial(segscore.semi_markov_search, threads=threads)

    def find_best() -> None:
        search(scores.detach(), segscore.Graph.fully_connected(transitions.detach()))

    def differentiate(*wanted: torch.Tensor) -> None:
        graph = segscore.Graph.fully_connected(transitions if wanted[1:] else transitions.detach())
        total = search(scores, graph, reduce="logsum").scores.sum()
        torch.autograd.grad(total, wanted)[0].sum().item()  # which waits for a GPU

    jobs = {
        "best paths": find_best,
        "log-sum, and the gradient of scores": functools.partial(differentiate, scores),
        "and of transitions too": functools.partial(differentiate, scores, transitions),
    }
    in_turns(*jobs.values(), repeats=1)
    times = in_turns(*jobs.values(), repeats=15)
    rows = []
    for (name, job), own in zip(jobs.items(), times, strict=True):
        copies = measure_memory(job, device) / scores.nbytes
        rows.append(
            [name, f"{1000 * np.median(own):.1f} ms", ratio(own, times[0]), f"{copies:.1f}"]
        )
    what = "batch 16, 300 frames, 100 units, durations to 10"
    table([what, "time", "against the best paths (target 6×)", "copies of the scores"], rows)


def measure_memory(job: Callable[[], None], device: torch.device) -> int:
    """The most bytes that a job holds: on the CPU those of NumPy, where the kernels get theirs."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        job()
        return torch.cuda.max_memory_allocated(device) - before
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def time_training_step(device: torch.device, threads: int) -> None:
    """All of lattice-free MMI that comes after the network, beside the plain back end."""
    batch, frames, size, units, longest = 8, 160, 64, 500, 8
    features = torch.randn(batch, frames, size, device=device, requires_grad=True)
    means = torch.randn(units, 3, size, device=device, requires_grad=True)
    durations = torch.zeros(units, longest, device=device, requires_grad=True)
    gaussians = segscore.Gaussians(means, torch.full_like(means, 8))
    counts = torch.ones(units, dtype=torch.long, device=device)
    bank = segscore.Trajectories(gaussians, counts, means.new_zeros(units), durations)
    sentences = torch.randint(units, (200, 50))
    bigram = segscore.estimate_ngram_graph(sentences, units)

    def step(backend: str) -> None:
        scores = segscore.segment_scores(features, bank, backend=backend, threads=threads)
        loss = segscore.SemiMarkovLoss(backend=backend, threads=threads)
        value = loss(scores, sentences[:batch], competing=bigram)
        torch.autograd.grad(value, [features, means, durations])[0].sum().item()

    step("auto")
    (own,), (plain,) = (
        medians(lambda: step("auto"), repeats=7),
        medians(lambda: step("torch"), repeats=1),
    )
    what = f"segment scores and the loss, with gradients: batch {batch}, {frames} frames, {units}"
    what += f" units of 3 states, durations to {longest}, a bigram of {len(bigram.units):,} arcs"
    table(["what", "time", "backend=torch"], [[what, f"{1000 * own:.0f} ms", f"{plain:.1f} s"]])


def main() -> None:
    given = options(__doc__, False, threads="1")
    device, threads = torch.device(given["device"]), int(given["threads"])
    torch.set_num_threads(threads)
    torch.manual_seed(0)
    for measure in (time_best_paths, time_forward_backward, time_training_step):
        measure(device, threads)


if __name__ == "__main__":
    main()
