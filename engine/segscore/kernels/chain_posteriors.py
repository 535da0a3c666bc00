"""Forward-backward along a left-to-right chain of thousands of states, within a moving band."""

from typing import Any, NamedTuple

import numpy as np

from segscore.kernels.compiling import kernel

_WIDTH, _BEAM = 1024, 1e-100  # of the states that a frame keeps


class Chain(NamedTuple):
    """Each state's class, and its probabilities of going on by 0, 1 and 2 states. All are [S]."""

    classes: np.ndarray
    stay: np.ndarray
    onward: np.ndarray
    over: np.ndarray


def chain_posteriors(
    emissions: np.ndarray, chain: Chain, ends: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each frame's posteriors of the classes [T, C], its likeliest state, and that state's.

    `emissions` [T, C] are probabilities. Paths are in state 0 at frame 0, and end anywhere. With
    `ends` [S], the last frame's posteriors are made proportional to those.
    """
    alpha, spans = np.empty((len(emissions), _WIDTH)), np.zeros((len(emissions), 2), np.int64)
    _forward(emissions, chain, alpha, spans)
    (low, high), beta = spans[-1], np.ones(len(chain.classes) + 2)
    if ends is not None:
        beta[low:high] = (ends[low:high] + _BEAM**2) / (alpha[-1, : high - low] + _BEAM)
    found = np.zeros(emissions.shape), np.zeros(len(alpha), np.int64), np.zeros(len(alpha))
    _backward(emissions, chain, alpha, spans, beta, *found)
    return found


@kernel
def _forward(emissions: Any, chain: Any, alpha: Any, spans: Any) -> None:
    """Row t of `alpha` has the states `spans[t, 0]` to `spans[t, 1] - 1`, scaled to a peak of 1."""
    classes, stay, onward, over = chain
    now, low, high = np.zeros(len(classes) + 2), 0, 1
    alpha[0, 0], spans[0, 1] = 1.0, 1
    for t in range(1, len(emissions)):
        for s in range(low, high + 2):
            now[s] = 0.0
        for s in range(low, high):
            now[s] += alpha[t - 1, s - low] * stay[s]
            now[s + 1] += alpha[t - 1, s - low] * onward[s]
            now[s + 2] += alpha[t - 1, s - low] * over[s]
        high, best = min(high + 2, len(classes)), 0.0
        for s in range(low, high):
            now[s] *= emissions[t, classes[s]]
            best = max(best, now[s])
        while high - low > _WIDTH or min(now[low], now[high - 1]) < _BEAM * best:
            low, high = (low + 1, high) if now[low] < now[high - 1] else (low, high - 1)
        spans[t, 0], spans[t, 1] = low, high
        for s in range(low, high):
            alpha[t, s - low] = now[s] / best


@kernel
def _backward(
    emissions: Any, chain: Any, alpha: Any, spans: Any, beta: Any, shares: Any, likeliest: Any,
    sure: Any,
) -> None:  # fmt: skip
    """`beta` is that of the last frame."""
    classes, stay, onward, over = chain
    later = np.zeros(len(beta))  # β times the emission; 0 outside the band
    for t in range(len(emissions) - 1, -1, -1):
        low, high, total = spans[t, 0], spans[t, 1], 0.0
        for s in range(low, high):
            total += beta[s] * alpha[t, s - low]
        for s in range(low, high):
            share = beta[s] / total * alpha[t, s - low]
            shares[t, classes[s]] += share
            if share > sure[t]:
                sure[t], likeliest[t] = share, s
            later[s] = beta[s] / total * emissions[t, classes[s]]
        for s in range(spans[max(t - 1, 0), 0], spans[max(t - 1, 0), 1]):
            beta[s] = stay[s] * later[s] + onward[s] * later[s + 1] + over[s] * later[s + 2]
        for s in range(low, high):
            later[s] = 0.0
