import numpy as np
import pytest
import torch

from random_cases import every_path
from segscore import Gaussians, Graph, Trajectories
from segscore.kernels.semi_markov import ScoreSource, SearchBatch, Trellis
from segscore.training.mmi import update_means, weigh_edges


@pytest.mark.parametrize("seed", range(3))
def test_posteriors_equal_those_from_enumerating_boosted_paths(seed):
    graph = Graph.fully_connected(np.random.default_rng(seed).normal(size=(3, 3)))
    frames, scale, boost = 5, 0.7, 0.3
    scores = torch.randn(1, frames, 3, 3, generator=torch.Generator().manual_seed(seed))
    phones, parents = np.random.default_rng(seed).integers(0, 2, frames), np.array([0, 1, 1])
    expected, total = np.zeros((3, frames, 4)), 0.0
    for score, steps in every_path(scores[0].numpy(), graph, frames):
        timed = [(graph.units[arc], start, length) for arc, start, length in steps if length]
        right = sum((phones[t : t + d] == parents[unit]).sum() for unit, t, d in timed)
        total += (weight := np.exp(scale * score - boost * right))
        for segment in timed:
            expected[segment] += weight

    source = ScoreSource(lambda a, b: scores[:, a:b], 3, scores.device)
    problem = SearchBatch([graph], np.array([frames]), 3, False, np.inf, 1)
    (lattice,) = Trellis(source, problem, "numba", 1).lattices(1e3)
    agreement = np.vstack([[0, 0], np.eye(2)[phones].cumsum(0)])
    units = graph.units[lattice.arcs]
    segments, shares = weigh_edges(lattice[:-1], units, parents, agreement, scale, boost)
    np.add.at(found := np.zeros_like(expected), tuple(segments.T), shares)
    np.testing.assert_allclose(found, expected / total, atol=1e-3)


def test_a_unit_moves_toward_what_it_missed_and_away_from_what_it_took():
    gaussians = Gaussians(torch.zeros(5, 1, 1), torch.ones(5, 1, 1))
    bank = Trajectories(gaussians, torch.ones(5, dtype=int), torch.zeros(5), torch.zeros(5, 1))
    nothing, frames = [0, 0, 0], [5.0, 5.0, 5.0]  # five frames at 1: their Σx², Σx and count
    right = np.array([frames, nothing, frames, nothing, frames])[:, None]
    rivals = np.array([nothing, frames, nothing, frames, frames])[:, None]
    silence, filler, missed, took, agreed = update_means(
        bank, right, rivals
    ).emissions.means.flatten()
    assert took < 0 < missed < 1
    assert silence == filler == agreed == 0
