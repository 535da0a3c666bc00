"""Three ways to open fewer nodes, each of which gives every word an allowance on its bounds.

**Balance.** d(k, j) and d(j, k) differ mostly because a deletion is far cheaper than an insertion,
so the smaller is a poor bound on their mean. Give each symbol a potential φ, half the difference of
its two gaps, and let Φ be the sum over a string. Adding φ to the weights that emit a symbol, and
taking it from those that consume it, adds Φ(q) - Φ(p) to every alignment of p with q. That makes
the gaps equal, and cancels in the mean of the two directions. If each direction is nearest by other
strings, what is left is at most half the range of Φ over each word's strings: its spread.

**Ties.** If all costs are multiples of a step, many words tie, and the earliest win. Charging each
word a part of a step that grows with its number changes no order, and the search can then end
before it has met the later ones.

**Penalties.** A word's penalty is added to all distances to it, and so to the bounds on them. A
node whose words are all rare is then opened late or never.
"""

from typing import NamedTuple

import numpy as np

from segscore.kernels.pair_scores.operands import EditWeights, Words

_STEPS = (1.0, 0.5, 0.25, 0.125)
_CHARGED = 0.9  # of a step, for the last word
_LEAST_LOG = -40.0  # of a factor; raising one keeps a bound true, where underflow would not


class Allowances(NamedTuple):
    directions: list[EditWeights]  # as `EditWeights.directions`, or balanced
    potentials: np.ndarray | None
    step: float  # of all distances, or 0
    penalties: np.ndarray | None  # [W] float32

    def weigh_targets(self, targets: Words, summed: bool) -> np.ndarray:
        """[W] the weight that each target's bounds are multiplied by: a factor, or minus a cost."""
        penalties = 0 if self.penalties is None else self.penalties
        if not summed:
            return -self.charges(len(targets)) - penalties
        logs = np.maximum(self.spreads(targets) - penalties, _LEAST_LOG)
        with np.errstate(over="ignore"):
            return np.exp(logs, dtype=np.float32)

    def spreads(self, words: Words) -> np.ndarray:
        """[W] how far beyond its distance from a word the balanced bounds may put each of these."""
        if self.potentials is None or len(words) == len(words.lengths):
            return np.zeros(len(words))
        totals = np.cumsum(np.pad(self.potentials[words.symbols], (1, 0)), dtype=np.float64)
        sums, firsts = np.diff(totals[words.starts]), words.firsts[:-1]
        return (np.maximum.reduceat(sums, firsts) - np.minimum.reduceat(sums, firsts)) / 2

    def charges(self, count: int) -> np.ndarray:
        """[count] of the targets. They rise fastest among the first, where most ties are won."""
        return _CHARGED * self.step * np.sqrt(np.arange(count) / count)

    def reach(self, within: float) -> float:
        """The most that a word which is nearer than `within` can be at, with its charge."""
        if not self.step:
            return float(within)
        return float(np.ceil(within / self.step) - 1 + _CHARGED) * self.step


def allowances_of(
    weights: EditWeights, summed: bool, symmetric: bool, penalties: np.ndarray | None = None
) -> Allowances | None:
    """None if the search cannot bound these weights."""
    if not (directions := weights.directions(summed, symmetric)):
        return None
    if not summed:
        costs = [each[np.isfinite(each)] for each in weights.arrays]
        steps = (step for step in _STEPS if not any(np.fmod(each, step).any() for each in costs))
        step = next(steps, 0) if penalties is None else 0
        return Allowances(directions, None, step / len(directions), penalties)
    (substitution, deletion, insertion), potentials = directions[0].arrays, None
    if symmetric and np.isfinite(gaps := (deletion + insertion) / 2).all():
        potentials = (deletion - insertion) / 2
        balanced = EditWeights(substitution + potentials - potentials[:, None], gaps, gaps)
        directions = [balanced, balanced.transpose()]
    dying = all(each.insertion.max() < -0.01 for each in directions)  # as a run of them must
    return Allowances(directions, potentials, 0, penalties) if dying else None
