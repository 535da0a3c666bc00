"""Aligned segments against the torch definition of segment scores."""

import dataclasses

import numpy as np
import pytest
import torch

from random_cases import random_trajectories
from segscore import Tables, segment_scores
from segscore.kernels.backends import full_precision
from segscore.kernels.segment_scores import aligned_torch
from segscore.kernels.segment_scores.aligned import Assigner
from segscore.kernels.segment_scores.aligned_torch import TorchAssigner

SEGMENTS = np.array([[0, 0, 9], [3, 9, 1], [4, 10, 3], [3, 23, 7]])
UNITS, STARTS, DURATIONS = SEGMENTS.T


@pytest.fixture(params=["frames", "resample"])
def bank(request):
    bank = random_trajectories(1, 5, 4, 6, 9, sampling=request.param)
    return dataclasses.replace(bank, durations=torch.zeros(5, 9))


@pytest.fixture
def frames():
    return torch.randn(30, 6, generator=torch.Generator().manual_seed(0))


def defined(frames, bank):
    return segment_scores(frames[None], bank, backend="torch")[0, STARTS, DURATIONS - 1]


def summed(bank, observed):
    assigner = Assigner(bank)
    assigner.add(statistics := assigner.empty(), observed.numpy(), SEGMENTS)
    return statistics


def test_a_segment_scores_as_it_is_defined_under_every_unit(bank, frames):
    found = Assigner(bank).unit_scores(frames.numpy(), SEGMENTS)
    np.testing.assert_allclose(found, defined(frames, bank), rtol=1e-4)


def test_gaussian_statistics_give_the_gradient_of_the_defined_scores(bank, frames):
    bank = dataclasses.replace(bank, state_weights=None)
    sums = torch.from_numpy(summed(bank, frames).sums).float()
    means, variances = bank.emissions.means, bank.emissions.variances
    expected = (sums[..., 6:12] - sums[..., 12:] * means) / variances
    means.requires_grad_()
    defined(frames, bank)[range(4), UNITS].sum().backward()
    torch.testing.assert_close(means.grad, expected, atol=1e-3, rtol=1e-3)


@pytest.mark.parametrize(("softness", "discrete"), [(0, False), (2, False), (0.5, True)])
def test_a_gpu_assigns_and_sums_as_the_cpu_does(bank, frames, softness, discrete, gpu, monkeypatch):
    monkeypatch.setattr(aligned_torch, "_MOST_VALUES", 8000)  # several launches
    random = np.random.default_rng(0)
    units = random.choice([0, 1, 3, 4], 90, p=[0.6, 0.02, 0.2, 0.18])
    segments = np.stack([units, random.integers(0, 22, 90), random.integers(1, 10, 90)], 1)
    if discrete:
        logs = torch.tensor(random.normal(size=(*bank.emissions.shape[:2], 7))).float()
        bank = dataclasses.replace(bank, emissions=Tables(logs, frames[:7]))
        frames = bank.emissions.codes(frames)[:, None]
    shares = random.random(90)

    def everything(assigner, x):
        assigner.add(statistics := assigner.empty(), x, segments, softness, shares)
        assigner.add(statistics, x, segments[:0])
        rows = (assigner.rows(x, some) for some in (segments, SEGMENTS, segments[:0]))
        found = *statistics, *rows, assigner.unit_scores(x, segments)
        return [torch.as_tensor(each).cpu().double() for each in found]

    with full_precision(gpu):
        found = everything(TorchAssigner(bank, gpu), frames.to(gpu))
    torch.testing.assert_close(found, everything(Assigner(bank), frames), atol=1e-3, rtol=1e-4)


def test_counts_of_codes_are_the_gradient_of_the_defined_scores(bank, frames):
    logs = torch.randn(*bank.emissions.shape[:2], 7, generator=torch.Generator().manual_seed(1))
    bank = dataclasses.replace(bank, emissions=Tables(logs, frames[:7]), state_weights=None)
    statistics = summed(bank, bank.emissions.codes(frames)[:, None])
    logs.requires_grad_(), bank.log_weights.requires_grad_()
    defined(frames, bank)[range(4), UNITS].sum().backward()
    np.testing.assert_allclose(statistics.sums, logs.grad, atol=1e-5)
    np.testing.assert_allclose(statistics.segments, bank.log_weights.grad, atol=1e-5)
