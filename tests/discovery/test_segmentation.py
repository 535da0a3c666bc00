import itertools

import numpy as np
import pytest
import ruptures
import torch
from hypothesis import given
from hypothesis import strategies as st

from segscore.discovery.segmentation import linear_segmentation
from segscore.errors import InputError


def misfit(x, per_frame=False):
    """Of the least-squares line, by NumPy's solver."""
    design = np.stack([np.arange(len(x)), np.ones(len(x))], 1)
    squares = (x - design @ np.linalg.lstsq(design, x)[0]) ** 2
    return squares.mean() if per_frame else squares.sum()


class LineCost(ruptures.base.BaseCost):
    model, min_size = "line", 2

    def __init__(self, per_frame):
        self.per_frame = per_frame

    def fit(self, signal):
        self.signal = signal
        return self

    def error(self, start, end):
        return misfit(self.signal[start:end], self.per_frame)


@given(
    st.lists(st.integers(0, 8), min_size=1, max_size=3),
    st.integers(1, 3),
    st.one_of(st.none(), st.integers(3, 12)),
    st.booleans(),
    st.integers(0, 99),
)
def test_every_division_is_the_best_of_all(lengths, shortest, longest, per_frame, seed):
    x = np.random.default_rng(seed).normal(size=(len(lengths), max(lengths), 2))
    for item, length in zip(x, lengths, strict=True):
        item[length:] = np.nan
    options = {"shortest": shortest, "longest": longest, "per_frame": per_frame}
    found = linear_segmentation(torch.tensor(x), lengths, segments=9, **options)

    def cost(item, edges):
        spans = list(itertools.pairwise(edges))
        if not all(shortest <= j - i <= (longest or 99) for i, j in spans):
            return np.inf
        return sum(misfit(item[i:j], per_frame) for i, j in spans)

    for b, n in itertools.product(range(len(x)), range(1, 10)):
        cuts = itertools.combinations(range(1, lengths[b]), n - 1)
        best = min((cost(x[b], (0, *inner, lengths[b])) for inner in cuts), default=np.inf)
        assert found.distortions[b, n - 1] == pytest.approx(best, abs=1e-9)
        edges = found.edges[b, n - 1].tolist()
        used = n + 1 if best < np.inf else 0
        assert set(edges[used:]) <= {-1}
        if used:
            assert (edges[0], edges[n]) == (0, lengths[b])
            assert cost(x[b], edges[:used]) == pytest.approx(best, abs=1e-9)


@pytest.mark.parametrize("per_frame", [False, True])
def test_edges_are_those_of_ruptures(per_frame):
    x = np.random.default_rng(0).normal(size=(63, 5)).cumsum(0)
    found = linear_segmentation(torch.tensor(x)[None], shortest=3, per_frame=per_frame)
    peer = ruptures.Dynp(custom_cost=LineCost(per_frame), min_size=3, jump=1).fit(x)
    for n in range(1, 11):
        ends = peer.predict(n - 1)
        assert found.edges[0, n - 1, 1 : n + 1].tolist() == ends
        assert found.distortions[0, n - 1] == pytest.approx(peer.cost.sum_of_costs(ends))


def test_lines_are_recovered_far_from_the_origin_and_late_in_time():
    random = np.random.default_rng(1)
    edges = np.cumsum([0, *random.integers(20, 40, 100)])
    lines = [np.linspace(*random.normal(size=(2, 3)), size) for size in np.diff(edges)]
    x = torch.tensor(np.concatenate(lines) + 1e6)
    found = linear_segmentation(x[None], segments=100, longest=48)
    assert found.edges[0, -1].tolist() == edges.tolist()
    assert found.distortions[0, -1] < 1e-6


def test_a_gpu_gives_the_same_divisions(gpu):
    x = torch.randn(3, 20, 4, generator=torch.Generator().manual_seed(0))
    here, there = (linear_segmentation(x.to(d), [20, 7, 13], shortest=3) for d in ("cpu", gpu))
    assert there.edges.device == there.distortions.device == gpu
    assert torch.equal(there.edges.cpu(), here.edges)
    torch.testing.assert_close(there.distortions.cpu(), here.distortions)


def test_an_empty_batch_has_no_divisions():
    assert linear_segmentation(torch.zeros(0, 6, 2)).edges.shape == (0, 3, 4)


@pytest.mark.parametrize(
    ("features", "options", "message"),
    [
        (np.zeros((1, 5, 2)), {}, "must be a tensor"),
        (torch.zeros(5, 2), {}, r"\[B, T, F\], not \[5, 2\]"),
        (torch.zeros(1, 5, 2), {"lengths": [6]}, "between 0 and T=5"),
        (torch.zeros(1, 5, 2), {"lengths": [2.5]}, "integers"),
        (torch.zeros(1, 5, 2), {"lengths": [2, 2]}, "B=1"),
        (torch.zeros(1, 5, 2), {"segments": 0}, "segments=0"),
        (torch.zeros(1, 5, 2), {"shortest": 3, "longest": 2}, "longest=2"),
        (torch.full((1, 5, 2), torch.nan), {}, "NaN"),
    ],
)
def test_bad_arguments_are_refused(features, options, message):
    with pytest.raises(InputError, match=message):
        linear_segmentation(features, **options)
