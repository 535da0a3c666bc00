import numpy as np
import pytest
import torch
from scipy import stats

from segscore import Gaussians, Trajectories
from segscore.kernels.segment_scores.aligned import Assigner
from segscore.training.durations import fit_log_normal
from segscore.training.estimation import HEAVY, LIGHT, estimate_units, resize_mixtures


def test_durations_approach_the_log_normal_of_their_segments():
    lengths = np.random.default_rng(0).lognormal(np.log(12), 0.35, 50_000).round().astype(int)
    counts = np.zeros((3, 64))
    counts[2] = np.bincount(lengths.clip(1, 64) - 1, minlength=64)
    fitted = np.exp(fit_log_normal(counts, np.arange(3), 64)[2])
    np.testing.assert_allclose(
        fitted, stats.lognorm(0.35, scale=12).pdf(np.arange(1, 65)), atol=3e-3
    )
    assert fitted.sum() == pytest.approx(1) and fitted[0] == fitted[-1] == 0


def test_a_mixture_learns_whole_trajectories_and_an_unheard_unit_stays_broad():
    random = np.random.default_rng(0)
    shapes = np.array([[[-2.0], [2.0]], [[2.0], [-2.0]]]) + np.array([[[1.0]], [[0.0]]])
    frames = shapes[(np.arange(4000) % 4 == 0) * 1] + random.normal(0, 0.5, (4000, 2, 1))
    frames = frames.reshape(-1, 1).astype(np.float32)
    segments = np.array([(2, start, 2) for start in range(0, 8000, 2)])
    ones = torch.ones(4, 2, 1)
    bank = Trajectories(
        Gaussians(0 * ones, ones), ones[:, 0, 0].long(), torch.zeros(4), torch.zeros(4, 2)
    )
    for number in range(8):
        assigner = Assigner(bank)
        assigner.add(statistics := assigner.empty(), frames, segments)
        bank = estimate_units(bank, statistics, np.arange(4))
        if number == 0:
            bank = resize_mixtures(bank, statistics.segments, np.array([1, 1, 2, 1]), random)
    order = 2 + bank.log_weights[2:4].argsort(descending=True)
    np.testing.assert_allclose(bank.emissions.means[order], shapes, atol=0.1)
    np.testing.assert_allclose(bank.emissions.variances[order], 0.25, atol=0.05)
    np.testing.assert_allclose(bank.log_weights[order].exp(), [0.75, 0.25], atol=0.01)
    np.testing.assert_allclose(bank.emissions.variances[4], frames.var(), rtol=0.05)


@pytest.mark.parametrize("smoothing", [LIGHT, HEAVY])
def test_a_rare_context_leans_on_its_phone(smoothing):
    frames = np.array([[0.0]] * 20_000 + [[4.0]] * 2, np.float32)
    segments = np.array([(2 + (start >= 20_000), start, 1) for start in range(len(frames))])
    ones = torch.ones(4, 1, 1)
    bank = Trajectories(
        Gaussians(0 * ones, ones), ones[:, 0, 0].long(), torch.zeros(4), torch.zeros(4, 1)
    )
    assigner = Assigner(bank)
    assigner.add(statistics := assigner.empty(), frames, segments)
    means = estimate_units(bank, statistics, np.array([0, 1, 2, 2]), smoothing).emissions.means
    kept = smoothing.mean / (2 + smoothing.mean)  # of the level above: by the unit, and then again
    assert float(means[3]) == pytest.approx(4 * (1 - kept**2), abs=0.01)
