"""The best path, read back from the CPU search's tokens."""

import numpy as np

from segscore.kernels.compiling import F64, I32, I64, kernel
from segscore.kernels.semi_markov.composition import cross
from segscore.kernels.semi_markov.forward import START, Tokens
from segscore.kernels.semi_markov.graph import NO_UNIT, FlatGraph, arc_place


@kernel
def follow(
    flat: FlatGraph, sources: I32, tokens: Tokens, start: int, longest: int, cursor: I64
) -> tuple[I64, I64, F64]:
    """The fields of `Steps`, from `cursor` [3] back to these tokens' start. `sources` is [A].

    A back-pointer names no history: the source is the best token that its arc leads here from.
    """
    graph, units, lm, memo = flat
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
        state, history = np.int64(sources[via]), np.int64(tokens.histories[token])
        t -= (extra + 1) * (units[arc_place(graph, state, via)] != NO_UNIT)
    cursor[0], cursor[1], cursor[2] = t, history << 32 | state, via
    return np.array(arcs), np.array(ends), np.array(totals)
