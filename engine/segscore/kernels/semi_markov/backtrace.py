"""The best path, read back from the CPU search's tokens."""

from typing import Any

import numpy as np

from segscore.kernels.compiling import kernel
from segscore.kernels.semi_markov.composition import cross
from segscore.kernels.semi_markov.forward import START
from segscore.kernels.semi_markov.graph import NO_UNIT, arc_place


@kernel
def follow(
    graph: Any, lm: Any, memo: Any, sources: Any, units: Any, tokens: Any, start: int, longest: int,
    cursor: Any,
) -> Any:  # fmt: skip
    """The fields of `Steps`, from `cursor` back to the start of these tokens.

    A back-pointer names no history: the source is the best token that its arc leads here from.
    """
    arcs, ends, totals = [0][:0], [0][:0], [0.0][:0]
    t, state, history, via = cursor[0], cursor[1] & 0xFFFFFFFF, cursor[1] >> 32, cursor[2]
    while t >= start:
        token, best, place = -1, -np.inf, arc_place(graph, state, via) if via >= 0 else -1
        for i in range(tokens.first[t - start], tokens.first[t - start + 1]):
            if tokens.states[i] == state:
                after, added = np.int64(tokens.histories[i]), np.float32(0)
                if via >= 0:
                    after, added = cross(lm, memo, state, after, place)
                if after == history and (token < 0 or tokens.scores[i] + added > best):
                    token, best = i, tokens.scores[i] + added
        if tokens.pointers[token] == START:
            t = -1
            break
        via, extra = divmod(np.int64(tokens.pointers[token]), longest)
        arcs.append(int(via))
        ends.append(t)
        totals.append(tokens.scores[token] + tokens.offsets[t - start])
        t -= (extra + 1) * (units[via] != NO_UNIT)
        state, history = np.int64(sources[via]), np.int64(tokens.histories[token])
    cursor[0], cursor[1], cursor[2] = t, history << 32 | state, via
    return np.array(arcs), np.array(ends), np.array(totals)


@kernel
def best_end(nodes: Any, scores: Any) -> Any:
    """The best score, and the lowest node that has it."""
    best, chosen = -np.inf, 0
    for i in range(len(nodes)):
        if scores[i] > best or (scores[i] == best and nodes[i] < chosen):
            best, chosen = scores[i], nodes[i]
    return best, chosen
