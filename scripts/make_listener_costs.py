"""Rebuild the costs of `method=listener` from people's mishearings.

    python scripts/make_listener_costs.py PAIRS LEXICON LM

PAIRS has a header, and then a spoken word and the word that was heard on each line. The costs are
those of a log-linear choice among the language model's words:

    P(heard j | spoken k) ∝ exp(-(the cheapest edits from k to j) - rarity(j))

A cost is a sum of terms for phonetic features, for each phone, and for the pair itself. The finer
terms are shrunk more, so an edit that the pairs seldom show costs what edits like it do. No
acoustic model is involved.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

import numba
import numpy as np
from scipy import optimize, sparse, special

from segscore.distance.frequencies import Frequencies
from segscore.distance.measures import LISTENER_COSTS
from segscore.kernels.pair_scores.operands import EditWeights, Words, split_keys
from segscore.kernels.pair_scores.tiles import PairTable
from segscore.lexicons.lexicon import Lexicon, read_lexicon
from segscore.lm.arpa import read_arpa
from segscore.settings.runtime import Runtime

FEATURES = (
    # Manner, voicing and place of consonants.
    *("P T K B D G", "CH JH", "F TH S SH HH V DH Z ZH", "M N NG", "L R W Y", "S Z SH ZH CH JH"),
    *("P T K CH F TH S SH HH", "P B M F V W", "TH DH T D N S Z L", "SH ZH CH JH Y", "K G NG"),
    # Height, backness, rounding, length and colouring of vowels.
    *("IY IH UW UH", "AE AA AY AW", "IY IH EY EH AE Y", "UW UH OW AO OY W"),
    *("IH EH AE AH UH", "EY AY OY AW OW", "ER R"),
)
PHONES = sorted({phone for group in FEATURES for phone in group.split()})
SIZE = len(PHONES) + 1  # the last row and column are gaps

RIVALS = 300  # the likeliest words, which stand for the whole vocabulary
ROUNDS = 3  # of finding rivals and their alignments, and then fitting the costs
UNRELATED = 0.2  # the share of heard words that are among the rivals only by chance
LEAST_COST = 0.3
CREDIT = """\
# What it costs, in nats, for a listener in noise to hear the row's phone as the column's.
# Fitted by scripts/make_listener_costs.py to the English Consistent Confusion Corpus (Marxer and
# others; CC BY 4.0, https://creativecommons.org/licenses/by/4.0/). None of its words is included.
"""


def build_terms() -> tuple[sparse.csr_array, np.ndarray]:
    """Return how much each of N terms adds to each cost [SIZE², N], and their precisions [N]."""
    each, gap = np.eye(SIZE), np.arange(SIZE) == SIZE - 1
    vowel = np.array([phone[0] in "AEIOU" for phone in [*PHONES, "-"]])
    kinds = vowel, ~vowel & ~gap, gap
    features = [np.isin([*PHONES, "-"], group.split()) for group in FEATURES]
    sides = [np.outer(one, other) for one in (*features, *each[:-1]) for other in (gap, ~gap)]
    pairs = [np.outer(one, other) for one in each for other in each]
    groups = (
        (0.01, [np.outer(one, other) for one in kinds for other in kinds]),
        (1.0, [np.not_equal.outer(has, has) & np.outer(~gap, ~gap) for has in features]),
        (8.0, [*sides, *(side.T for side in sides)]),
        (3.0, [pair + pair.T for pair in pairs if np.triu(pair, 1).any()]),
        (6.0, pairs),
    )
    terms = np.array([(term * (1 - each)).ravel() for _, group in groups for term in group])
    return sparse.csr_array(terms.T), np.array([held for held, group in groups for _ in group])


@numba.njit
def list_edits(spoken: np.ndarray, heard: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Return the cheapest edits [P, N + M] of P pairs of strings, as places in `costs`.

    `spoken` [P, N] and `heard` [P, M] are padded with gaps. So is the result, at no cost.
    """
    gap = len(costs) - 1
    edits = np.full((len(spoken), spoken.shape[1] + heard.shape[1]), costs.size - 1, np.int16)
    totals = np.zeros((spoken.shape[1] + 1, heard.shape[1] + 1))
    moves = np.zeros(totals.shape, np.int64)
    for pair in range(len(spoken)):
        n = np.count_nonzero(spoken[pair] < gap)
        m = np.count_nonzero(heard[pair] < gap)
        for i in range(n + 1):
            for j in range(0 if i else 1, m + 1):
                totals[i, j] = np.inf
                for up, left in (1, 1), (1, 0), (0, 1):
                    if i >= up and j >= left:
                        a = spoken[pair, i - 1] if up else gap
                        b = heard[pair, j - 1] if left else gap
                        total = totals[i - up, j - left] + costs[a, b]
                        if total < totals[i, j]:
                            totals[i, j], moves[i, j] = total, a * len(costs) + b
        while n or m:
            edits[pair, n + m - 1] = move = moves[n, m]
            n -= int(move // len(costs) != gap)
            m -= int(move % len(costs) != gap)
    return edits


class Mishearings:
    """The pairs whose spoken word is in the lexicon, and whose heard word is in the LM too."""

    def __init__(self, pairs: Path, lexicon: Path, lm: Path) -> None:
        self.lexicon = read_lexicon(lexicon).strip_stress()
        entries, frequencies = self.lexicon.entries, Frequencies(read_arpa(lm))
        self.heard = Lexicon({word: ways for word, ways in entries.items() if word in frequencies})
        self.listed = [tuple(line.split()) for line in pairs.read_text().splitlines()[1:]]
        self.pairs = [(a, b) for a, b in self.listed if a in entries and b in self.heard.entries]
        self._numbers = {word: number for number, word in enumerate(self.heard.entries)}
        self._rarity = frequencies.measure_rarity(self.heard.entries).astype(np.float32)
        self._words = self._pack(list(self.heard.entries))
        self._terms, self._precisions = build_terms()

    def fit_costs(self, pairs: Sequence[tuple[str, str]]) -> np.ndarray:
        """Return the costs [SIZE, SIZE] that best foretell these pairs."""
        edit = 1 - np.eye(SIZE)
        costs, values = 3 * edit, np.where(self._precisions < 0.1, 3.0, 0.0)
        spoken = self._pack([word for word, _ in pairs])
        own, heard = np.array([[self._numbers.get(word, -1) for word in p] for p in pairs]).T
        for _ in range(ROUNDS):
            rivals = self._find_rivals(spoken, own, costs)
            # A heard word that is no rival came from the noise, and says nothing about edits.
            chosen = rivals == heard[:, None]
            kept = np.flatnonzero(chosen.any(1))
            counts = self._count_edits(spoken.take(kept), rivals[kept], costs)
            values = self._fit_terms(counts, self._rarity[rivals[kept]], chosen[kept], values)
            costs = np.maximum((self._terms @ values).reshape(SIZE, SIZE), LEAST_COST) * edit
        return costs

    def _pack(self, words: Sequence[str]) -> Words:
        """Only each word's first pronunciation, with an identity that no other list shares."""
        firsts = ([self.lexicon.entries[word][0].phones] for word in words)
        packed = Words.pack(firsts, PHONES, {})
        packed.identity[:] = -len(words)
        return packed

    def _find_rivals(self, spoken: Words, own: np.ndarray, costs: np.ndarray) -> np.ndarray:
        weights = EditWeights(-costs[:-1, :-1], -costs[:-1, -1], -costs[-1, :-1])
        keys = {"summed": False, "form": "distance", "runtime": Runtime(device="cpu")}
        table = PairTable(spoken, self._words, weights, penalties=self._rarity, **keys)
        rows, columns = map(np.arange, table.shape)
        return split_keys(table.nearest(rows, RIVALS, own, columns))[0]

    def _count_edits(self, spoken: Words, choices: np.ndarray, costs: np.ndarray) -> sparse.sparray:
        """[pairs · RIVALS, SIZE²] how often each edit is made on the way to each choice."""
        sides = (spoken, np.arange(len(choices)).repeat(RIVALS)), (self._words, choices.ravel())
        padded = (words.pad(at, words.lengths[at].max(), SIZE - 1) for words, at in sides)
        edits = list_edits(*padded, costs)
        rows, places = np.nonzero(edits % (SIZE + 1))  # matches and padding are on the diagonal
        cells = np.ones(len(rows)), (rows, edits[rows, places])
        return sparse.csr_array(cells, shape=(len(edits), SIZE**2))

    def _fit_terms(
        self, counts: sparse.sparray, rarity: np.ndarray, chosen: np.ndarray, start: np.ndarray
    ) -> np.ndarray:
        def compute_loss(values: np.ndarray) -> tuple[float, np.ndarray]:
            totals = (counts @ (self._terms @ values)).reshape(rarity.shape) + rarity
            shares = special.softmax(-totals, axis=1)
            related = (1 - UNRELATED) * shares[chosen]
            likelihoods = related + UNRELATED / RIVALS
            slopes = (chosen - shares) * (related / likelihoods)[:, None]
            pull = self._precisions * values
            gradient = slopes.ravel() @ counts @ self._terms + pull
            return pull @ values / 2 - np.log(likelihoods).sum(), gradient

        keys = {"jac": True, "method": "L-BFGS-B", "options": {"maxiter": 30}}
        return optimize.minimize(compute_loss, start, **keys).x


def write_costs(path: Path, costs: np.ndarray) -> None:
    names = [*PHONES, "-"]
    rows = [
        [name, *(f"{cost:.2f}" for cost in row)] for name, row in zip(names, costs, strict=True)
    ]
    path.write_text(CREDIT + "".join("\t".join(row) + "\n" for row in [["", *names], *rows]))


if __name__ == "__main__":
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    data = Mishearings(*map(Path, sys.argv[1:]))
    write_costs(LISTENER_COSTS, data.fit_costs(data.pairs))
