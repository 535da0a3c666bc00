"""Forward-backward along a left-to-right chain of thousands of states, within a moving band."""

from typing import NamedTuple

import numpy as np

from segscore.kernels.compiling import F64, I64, kernel

_WIDTH = 1024  # the most states that a frame keeps
_BEAM = 1e-100


class Chain(NamedTuple):
    """Each state's class, and its probabilities of going on by 0, 1 and 2 states. All are [S]."""

    classes: I64
    stay: F64
    onward: F64
    over: F64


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
    return _backward(emissions, chain, alpha, spans, beta)


@kernel
def _forward(emissions: F64, chain: Chain, alpha: F64, spans: I64) -> None:
    """Row t of `alpha` [T, _WIDTH] has the states in row t of `spans` [T, 2], with a peak of 1."""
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
    emissions: F64, chain: Chain, alpha: F64, spans: I64, beta: F64
) -> tuple[F64, I64, F64]:
    """`beta` [S + 2] is that of the last frame."""
    classes, stay, onward, over = chain
    shares = np.zeros(emissions.shape)
    likeliest, sure = np.zeros(len(alpha), np.int64), np.zeros(len(alpha))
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
    return shares, likeliest, sure
