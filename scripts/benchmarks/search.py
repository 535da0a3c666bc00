"""The semi-Markov search alone, beside flash-semicrf if that is installed.

scripts/benchmark search [device=cuda] [threads=1]
"""

import importlib.util

import torch
from harness import medians, options, table

import segscore

BATCH, FRAMES, LABELS, LONGEST = 16, 300, 50, 30


def main() -> None:
    given = options(__doc__, threads="1")
    device, threads = torch.device(given["device"]), int(given["threads"])
    torch.set_num_threads(threads)
    torch.manual_seed(0)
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


if __name__ == "__main__":
    main()
