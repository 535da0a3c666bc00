import dataclasses
import math

import numpy as np
import pytest
import torch

from random_cases import random_trajectories
from sanitiser import sanitised
from segscore.kernels.segment_scores import make_scorer, segment_scores, triton_backend

MODES = [(s, r) for s in ("frames", "resample") for r in ("max", "logsum")]


def noise(*shape):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(1))


def assert_matches_torch(x, bank, lengths, device):
    with sanitised():
        actual = segment_scores(x.to(device), bank, lengths, backend="triton")
    expected = segment_scores(x, bank, lengths, backend="torch")
    assert expected.isfinite().any()
    torch.testing.assert_close(actual.cpu(), expected, atol=5e-3, rtol=1e-5)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize(("sampling", "reduce"), MODES)
def test_triton_scores_match_torch_in_every_mode(sampling, reduce, discrete, triton_device):
    bank = random_trajectories(2, 7, 3, 9, 5, discrete, sampling=sampling, reduce=reduce)
    bank.log_weights[0] = -math.inf
    x = noise(3, 13, 9)
    x[1, 6:] = math.nan  # padding is never read
    assert_matches_torch(x, bank, [13, 6, 0], triton_device)


@pytest.mark.parametrize(
    ("frames", "units", "states", "features", "longest"),
    [(1, 1, 1, 1, 1), (9, 33, 16, 39, 3), (34, 2, 2, 8, 33), (133, 3, 2, 2, 6)],
)
def test_triton_scores_match_torch_at_awkward_sizes(
    frames, units, states, features, longest, triton_device
):
    bank = random_trajectories(3, units, states, features, longest)
    bank.durations[0] = 0
    assert_matches_torch(noise(1, frames, features), bank, [frames], triton_device)


def test_batch_chunk_scratch_and_unit_subset_change_no_bit(triton_device, monkeypatch):
    bank = random_trajectories(3, 5, 2, 5, 2).to(triton_device)
    scorer, x, lengths = make_scorer(bank, "triton"), noise(2, 150, 5), np.array([20, 150])
    x = x.to(triton_device)
    whole = scorer(x, lengths, 0, 150)
    monkeypatch.setattr(triton_backend, "_SCRATCH_BYTES", 1)
    assert torch.equal(scorer(x[1:], lengths[1:], 0, 129)[0], whole[1, :129])
    part = scorer(x, lengths, scorer.granule, 145, np.array([4, 1]))
    assert torch.equal(part, whole[:, scorer.granule : 145, :, [4, 1]])


def test_scores_an_hour_in_are_as_exact_as_the_first(triton_device):
    bank, x = random_trajectories(4, 2, 3, 39, 4), noise(1, 16, 39)
    hour = torch.cat([torch.full((1, 359_936, 39), 30.0), x], 1).to(triton_device)
    late = make_scorer(bank.to(triton_device), "triton")(
        hour, np.array([359_952]), 359_936, 359_952
    )
    expected = segment_scores(x, bank, backend="torch")
    torch.testing.assert_close(late.cpu(), expected, atol=2e-3, rtol=0)


def test_states_that_a_unit_does_not_use_may_hold_anything(triton_device):
    bank, x = random_trajectories(5, 4, 4, 3, 4), noise(1, 8, 3)
    unused = torch.arange(4) >= bank.states[bank.owners, None]
    variances = bank.emissions.variances.masked_fill(unused[..., None], 0)
    spoilt = dataclasses.replace(
        bank, emissions=dataclasses.replace(bank.emissions, variances=variances)
    )
    actual = segment_scores(x.to(triton_device), spoilt, backend="triton")
    assert unused.any()
    expected = segment_scores(x, bank, backend="torch")
    torch.testing.assert_close(actual.cpu(), expected, atol=2e-3, rtol=0)
