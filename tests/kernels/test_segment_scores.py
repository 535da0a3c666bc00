import dataclasses
import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from scipy.special import logsumexp
from scipy.stats import norm

from random_cases import random_trajectories
from segscore import Gaussians, Trajectories
from segscore.errors import InputError
from segscore.kernels.segment_scores import Tables, make_scorer, segment_scores
from segscore.kernels.segment_scores.numba_on_demand import locate
from segscore.kernels.segment_scores.numba_powers import make_rows

MODES = [(s, r) for s in ("frames", "resample") for r in ("max", "logsum")]


def by_the_formula(x, bank, t, d, u):
    """One segment's score, straight from the paper."""
    states, emissions, mixture = int(bank.states[u]), bank.emissions, []
    if bank.sampling == "resample":
        points = [(int(Fraction(2 * q + 1, 2 * states) * d), q, d / states) for q in range(states)]
    else:
        points = [(i, int(Fraction(2 * i + 1, 2 * d) * states), 1) for i in range(d)]
    first = int(bank.counts[:u].sum())
    for k in range(first, first + int(bank.counts[u])):
        total = float(bank.log_weights[k])
        for i, q, scale in points:
            if isinstance(emissions, Tables):
                code = (emissions.codebook - x[t + i]).norm(dim=1).argmin()
                density = float(emissions.log_probs[k, q, code])
            else:
                deviation = emissions.variances[k, q].sqrt()
                density = norm.logpdf(x[t + i], emissions.means[k, q], deviation).sum()
            total += float(bank.state_weights[u, q]) * scale * density
        mixture.append(total)
    return (max if bank.reduce == "max" else logsumexp)(mixture) + float(bank.durations[u, d - 1])


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize(("sampling", "reduce"), MODES)
def test_plain_scores_equal_a_direct_loop_over_the_formula(sampling, reduce, discrete):
    bank = random_trajectories(1, 3, 4, 2, 6, discrete, sampling=sampling, reduce=reduce)
    x = torch.randn(2, 8, 2, generator=torch.Generator().manual_seed(0))
    lengths = [8, 3]
    scores = segment_scores(x, bank, lengths, backend="torch")
    for b, t, d, u in np.ndindex(*scores.shape):
        fits = t + d + 1 <= lengths[b]
        expected = by_the_formula(x[b], bank, t, d + 1, u) if fits else -math.inf
        assert float(scores[b, t, d, u]) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("discrete", [False, True])
@pytest.mark.parametrize(("sampling", "reduce"), MODES)
@pytest.mark.parametrize(
    ("frames", "units", "states", "longest"), [(1, 1, 1, 1), (63, 17, 5, 33), (545, 4, 3, 16)]
)
def test_numba_scores_match_torch(frames, units, states, longest, sampling, reduce, discrete):
    bank = random_trajectories(
        2, units, states, 7, longest, discrete, sampling=sampling, reduce=reduce
    )
    x = torch.randn(3, frames, 7, generator=torch.Generator().manual_seed(1))
    lengths = [frames, frames // 2, 0]
    x[1, frames // 2 :] = math.nan  # padding is never read
    expected = segment_scores(x, bank, lengths, backend="torch")
    actual = segment_scores(x, bank, lengths, backend="numba")
    torch.testing.assert_close(actual, expected, atol=2e-2, rtol=1e-5)


def test_units_that_share_their_variances_score_the_same_by_the_shorter_product():
    bank = random_trajectories(4, 6, 3, 7, 9)
    means, variances = bank.emissions.means, bank.emissions.variances
    bank = dataclasses.replace(bank, emissions=Gaussians(means, variances[0, 0].expand_as(means)))
    assert make_rows(bank)[1].size == 8
    x = torch.randn(1, 63, 7, generator=torch.Generator().manual_seed(1))
    expected = segment_scores(x, bank, backend="torch")
    actual = segment_scores(x, bank, backend="numba")
    torch.testing.assert_close(actual, expected, atol=2e-3, rtol=1e-5)
    decodable = make_scorer(bank, "numba").on_demand(x[0].numpy(), 63)
    for t, unit in np.ndindex(63, 6):
        at = locate(decodable, unit, t)
        found = decodable.scores.ravel()[at : at + 9]
        np.testing.assert_allclose(found, expected[0, t, :, unit], atol=2e-3, rtol=1e-4)


def test_batch_threads_chunks_and_unit_subsets_change_no_bit():
    bank = random_trajectories(3, 9, 4, 5, 20)
    x = torch.randn(2, 1100, 5, generator=torch.Generator().manual_seed(2))
    whole = segment_scores(x, bank, [1100, 700], backend="numba", threads=2)
    alone = segment_scores(x[1:, :700], bank, backend="numba", threads=1)
    assert torch.equal(alone[0], whole[1, :700])
    part = make_scorer(bank, "numba")(x, np.array([1100, 700]), 512, 1024, np.array([7, 2]))
    assert torch.equal(part, whole[:, 512:1024, :, [7, 2]])


def test_features_far_from_the_origin_lose_no_precision():
    bank = random_trajectories(4, 3, 3, 4, 8)
    x = torch.randn(1, 30, 4, generator=torch.Generator().manual_seed(3))
    moved = dataclasses.replace(bank.emissions, means=bank.emissions.means + 1000)
    far = segment_scores(x + 1000, dataclasses.replace(bank, emissions=moved))
    torch.testing.assert_close(far, segment_scores(x, bank), atol=2e-2, rtol=0)


def test_shape_errors_say_what_they_got():
    bank = random_trajectories(0, 2, 2, 3, 4)
    with pytest.raises(InputError, match=r"F=3\], not \[1, 5, 4\]"):
        segment_scores(torch.zeros(1, 5, 4), bank)
    with pytest.raises(InputError, match=r"between 0 and T=5, not \[6\]"):
        segment_scores(torch.zeros(1, 5, 3), bank, [6])
    with pytest.raises(InputError, match="add up to"):
        dataclasses.replace(bank, counts=bank.counts + 1)


def test_auto_keeps_the_gradient_of_a_models_parameters():
    means = torch.zeros(1, 1, 1, requires_grad=True)
    gaussians = Gaussians(means, torch.ones(1, 1, 1))
    bank = Trajectories(gaussians, torch.tensor([1]), torch.zeros(1), torch.zeros(1, 1))
    segment_scores(torch.full((1, 1, 1), 3.0), bank).sum().backward()
    assert means.grad.item() == pytest.approx(3)  # of -(x - mean)² / 2


def learnt_parameters(bank):
    emitted = dataclasses.astuple(bank.emissions)[: 1 + isinstance(bank.emissions, Gaussians)]
    return [*emitted, bank.log_weights, bank.durations, bank.state_weights]


def with_parameters(bank, *parameters):
    *emitted, log_weights, durations, state_weights = parameters
    emissions = Gaussians(*emitted) if emitted[1:] else Tables(*emitted, bank.emissions.codebook)
    weights = {"log_weights": log_weights, "durations": durations, "state_weights": state_weights}
    return dataclasses.replace(bank, emissions=emissions, **weights)


@pytest.mark.parametrize(("sampling", "reduce"), MODES)
def test_the_plain_gradients_equal_finite_differences(sampling, reduce):
    bank = random_trajectories(0, 2, 2, 2, 3, sampling=sampling, reduce=reduce)
    inputs = [torch.linspace(-1, 1, 16).view(2, 4, 2), *learnt_parameters(bank)]

    def score(x, *parameters):
        return segment_scores(x, with_parameters(bank, *parameters), [4, 2]).clamp(min=-1e3)

    inputs = [each.double().requires_grad_() for each in inputs]
    assert torch.autograd.gradcheck(score, inputs, fast_mode=True)


@pytest.mark.parametrize(("sampling", "reduce"), MODES)
@pytest.mark.parametrize(
    ("units", "states", "longest", "discrete"),
    [(1, 1, 1, False), (37, 3, 9, False), (16, 5, 4, True)],
)
def test_the_fast_gradients_equal_the_plain_ones(
    units, states, longest, discrete, sampling, reduce
):
    # No two of these trajectories tie by rounding, which would leave the gradient of a max open.
    bank = random_trajectories(
        units + 1, units, states, 5, longest, discrete, sampling=sampling, reduce=reduce
    )
    source = torch.Generator().manual_seed(0)
    x, lengths = torch.randn(4, 21, 5, generator=source), [21, 0, 3, 14]
    x[2, 3:] = math.nan
    inputs = [each.requires_grad_() for each in (x, *learnt_parameters(bank))]
    upstream = torch.randn(4, 21, units, longest, generator=source).mT
    results = []
    for backend in ("torch", "numba"):
        scores = segment_scores(x, with_parameters(bank, *inputs[1:]), lengths, backend=backend)
        results.append([scores, *torch.autograd.grad(scores, inputs[discrete:], upstream)])
    torch.testing.assert_close(*results, atol=2e-3, rtol=1e-4)


@pytest.mark.parametrize("backend", ["torch", "numba"])
def test_equal_trajectories_share_the_gradient_of_their_best(backend):
    means = torch.zeros(2, 1, 1, requires_grad=True)
    gaussians = Gaussians(means, torch.ones(2, 1, 1))
    bank = Trajectories(gaussians, torch.tensor([2]), torch.zeros(2), torch.zeros(1, 1))
    segment_scores(torch.full((1, 1, 1), 3.0), bank, backend=backend).sum().backward()
    assert means.grad.ravel().tolist() == pytest.approx([1.5, 1.5])


def test_a_table_with_a_zero_probability_is_refused():
    with pytest.raises(InputError, match="finite"):
        Tables(torch.tensor([[[0, -torch.inf]]]), torch.zeros(2, 1))


@pytest.mark.parametrize("reduce", ["max", "logsum"])
@pytest.mark.parametrize("longest", [1, 8, 9, 17, 40])
def test_scores_on_demand_equal_the_definition_whenever_they_are_asked_for(longest, reduce):
    bank = random_trajectories(longest, 6, 4, 5, longest, reduce=reduce)
    frames = torch.randn(1, 75, 5, generator=torch.Generator().manual_seed(0))
    expected = segment_scores(frames, bank, backend="torch")[0].numpy()
    decodable, first = make_scorer(bank, "numba").on_demand(frames[0].numpy(), 70), {}
    for t in [*range(70), *np.random.default_rng(0).permutation(70).tolist()]:
        for unit in range(2 + t % 5):
            at = locate(decodable, unit, t)
            found = decodable.scores.ravel()[at : at + longest]
            np.testing.assert_allclose(found, expected[t, :, unit], atol=2e-3, rtol=1e-4)
            assert first.setdefault((t, unit), found.tolist()) == found.tolist()
