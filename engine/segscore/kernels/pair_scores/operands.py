"""What every back end of the pair-score kernel takes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain

import numpy as np

from segscore.errors import InputError
from segscore.kernels.compiling import F32, F64, I32, I64

# Sums of products start here, so that they have float32's whole range to grow in.
RATIO_START = 2.0**-120
# A neighbour is one int64: a distance's float32 bits above a column number. Distances are not
# negative, so keys order by distance and then by column, and no two are equal. Unfilled places
# hold distinct keys from here up.
NO_NEIGHBOUR = 0x7FFFFFFF << 32
# A bound and a distance are rounded differently, by less than this share, and this many nats.
ROUNDING = 1e-3

Weights = tuple[F32, F32, F32]  # the arrays of `EditWeights`, as kernels take them


@dataclass(frozen=True, eq=False)
class EditWeights:
    """Log probabilities, or negated costs, of the edits that turn a query into a target.

    -inf forbids an edit. A match is the substitution of a symbol by itself.
    """

    substitution: np.ndarray  # [A, B], query symbol by target symbol
    deletion: np.ndarray  # [A]
    insertion: np.ndarray  # [B]

    def __post_init__(self) -> None:
        for name in ("substitution", "deletion", "insertion"):
            array = np.array(getattr(self, name), np.float32, order="C")
            if not (array < np.inf).all():
                raise InputError(f"the {name} weights hold NaN or +inf")
            object.__setattr__(self, name, array)
        shapes = tuple(array.shape for array in self.arrays)
        if len(shapes[0]) != 2 or shapes[1:] != (shapes[0][:1], shapes[0][1:]):
            raise InputError(f"edit weights need shapes [A, B], [A] and [B], not {shapes}")

    @classmethod
    def unit(cls, symbols: int) -> "EditWeights":
        """-1 for every edit but a match: the best alignment scores minus the edit distance."""
        gaps = np.full(symbols, -1.0)
        return cls(np.eye(symbols, dtype=np.float32) - 1, gaps, gaps)

    @property
    def arrays(self) -> Weights:
        return self.substitution, self.deletion, self.insertion

    @cached_property
    def are_unit(self) -> bool:
        """Whether these are the weights of `unit`."""
        return all(map(np.array_equal, self.arrays, self.unit(len(self.deletion)).arrays))

    def transpose(self) -> "EditWeights":
        """The weights that give the same scores when queries and targets change places."""
        return EditWeights(self.substitution.T, self.insertion, self.deletion)

    def relative(self) -> "EditWeights":
        """Each query symbol's weights, less that of its match.

        Z(k, k) is at least the score of matching every symbol. So if these weights give Ẑ, then
        |Z(k, k) - Z(k, j)| ≥ Z(k, k) - Z(k, j) ≥ -Ẑ(k, j), whichever sign the difference has.
        """
        matches = self.substitution.diagonal()
        substitution = self.substitution - matches[:, None]
        return EditWeights(substitution, self.deletion - matches, self.insertion)

    def directions(self, summed: bool, symmetric: bool) -> list["EditWeights"]:
        """Relative weights that bound d(query, target), and d(target, query) if that is needed.

        The list is empty if distances have no such bounds, and every pair must be scored.
        """
        matches = self.substitution.diagonal()
        if len(self.deletion) != len(self.insertion) or not np.isfinite(matches).all():
            return []
        found = [self.relative()]
        mirrored = found[0].transpose()
        if symmetric and not all(map(np.array_equal, mirrored.arrays, found[0].arrays)):
            found.append(mirrored)
        are_costs = not matches.any() and max(each.max() for each in self.arrays) <= 0
        return found if summed or are_costs else []

    @cached_property
    def ratios(self) -> np.ndarray | None:
        """[A, B] P(a → b) / (P(delete a) · P(insert b)), or None if float32 cannot hold them.

        Dividing F[i, j] by the probability of deleting i symbols and inserting j leaves

            G[i, j] = G[i-1, j-1] · ratio + (G[i-1, j] + G[i, j-1]),

        two operations a cell. G never falls, so nothing underflows. It can overflow, which shows
        in the result, and those few pairs are scored again with a wider range.
        """
        gaps = self.deletion[:, None].astype(np.float64) + self.insertion
        if not (np.abs(gaps) < 80).all() or (self.substitution - gaps > 80).any():
            return None
        ratios = np.exp(self.substitution - gaps)
        return np.where(ratios < 1e-30, 0, ratios).astype(np.float32)


@dataclass(frozen=True, eq=False)
class Words:
    """W words with P strings between them, at least one each, in host memory."""

    symbols: I32  # every string end to end
    starts: I64  # [P + 1] each string's place in `symbols`
    firsts: I64  # [W + 1] each word's first string
    identity: I32  # [P] two strings with the same one are at distance 0
    reference: F64  # [P] the score that a distance is measured from

    @classmethod
    def pack(
        cls,
        words: Iterable[Iterable[Sequence[str]]],
        alphabet: Sequence[str],
        identities: dict[tuple[str, ...], int],
    ) -> "Words":
        """Number the words' strings. Lists that will be compared must share `identities`."""
        index = {symbol: i for i, symbol in enumerate(alphabet)}
        strings: list[tuple[str, ...]] = []
        firsts = [0]
        for word in words:
            strings.extend(map(tuple, word))
            firsts.append(len(strings))
        starts = _bounds(np.fromiter(map(len, strings), np.int64, len(strings)))
        try:
            numbers = map(index.__getitem__, chain.from_iterable(strings))
            symbols = np.fromiter(numbers, np.int32, starts[-1])
        except KeyError as error:
            raise InputError(f"the symbol {error} has no edit weights") from None
        identity = np.array([identities.setdefault(s, len(identities)) for s in strings], np.int32)
        return cls(symbols, starts, np.array(firsts, np.int64), identity, np.zeros(len(strings)))

    def __len__(self) -> int:
        return len(self.firsts) - 1

    @cached_property
    def lengths(self) -> np.ndarray:
        """[P] symbols in each string."""
        return np.diff(self.starts)

    @cached_property
    def owners(self) -> np.ndarray:
        """[P] the word of each string."""
        return np.repeat(np.arange(len(self)), np.diff(self.firsts))

    def take(self, words: np.ndarray) -> "Words":
        """The words with these numbers, in this order."""
        strings, firsts = spans(self.firsts, words)
        places, starts = spans(self.starts, strings)
        symbols = self.symbols[places]
        return Words(symbols, starts, firsts, self.identity[strings], self.reference[strings])

    def apart(self) -> "Words":
        """Each string as a word of its own."""
        return replace(self, firsts=np.arange(len(self.starts)))

    def pad(self, strings: np.ndarray, width: int, fill: int = 0) -> np.ndarray:
        """[len(strings), width] the first symbols of those strings, then `fill`."""
        inside = np.arange(width) < self.lengths[strings, None]
        padded = np.full(inside.shape, fill, np.int32)
        padded[inside] = self.symbols[(self.starts[strings, None] + np.arange(width))[inside]]
        return padded

    def offsets(self, gaps: np.ndarray | None) -> np.ndarray:
        """[P] float32: each string's share of what turns a recursion's result into Z - reference.

        `gaps` is this side's deletion or insertion weights if the result is log G, else None.
        """
        if gaps is None:
            return (-self.reference).astype(np.float32)
        strings = np.repeat(np.arange(len(self.lengths)), self.lengths)
        totals = np.bincount(strings, gaps[self.symbols], len(self.lengths))
        return (totals - self.reference - np.log(RATIO_START) / 2).astype(np.float32)


def unfilled_keys(rows: int, count: int) -> np.ndarray:
    """[rows, count] falling, so that each row is a heap."""
    return np.tile(np.arange(NO_NEIGHBOUR + count - 1, NO_NEIGHBOUR - 1, -1), (rows, 1))


def cut_keys(keys: np.ndarray, within: float | None) -> np.ndarray:
    """Neighbour keys, without those that are not nearer than `within`, taken as a float32."""
    if within is None:
        return keys
    limit = np.float32(within if within <= float(np.finfo(np.float32).max) else np.inf)
    return np.where(keys >> 32 < limit.view(np.int32), keys, NO_NEIGHBOUR)


def split_keys(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns (-1 in an unfilled place) and float32 distances (inf there) in neighbour keys."""
    filled = keys < NO_NEIGHBOUR
    distances = (keys >> 32).astype(np.int32).view(np.float32)
    return np.where(filled, keys & 0xFFFFFFFF, -1), np.where(filled, distances, np.float32("inf"))


def _bounds(sizes: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(sizes)]).astype(np.int64)


def spans(bounds: np.ndarray, chosen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places that the chosen spans cover, and their bounds once laid end to end."""
    sizes = bounds[chosen + 1] - bounds[chosen]
    packed = _bounds(sizes)
    return np.arange(packed[-1]) + np.repeat(bounds[chosen] - packed[:-1], sizes), packed
