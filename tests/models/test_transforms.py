import dataclasses

import numpy as np
import torch

from segscore import Gaussians, Trajectories
from segscore.kernels.backends import HOST, full_precision
from segscore.models.fmllr import Fmllr
from segscore.models.mllt import mllt_sums, mllt_transform
from segscore.models.transforms import TransformStatistics


def mllt(bank, aligned, device=HOST):
    sums = [mllt_sums(TransformStatistics(bank, device), *each) for each in aligned]
    return mllt_transform(bank, *map(sum, zip(*sums, strict=True)))


def drawn(units=12, size=4, count=20_000):
    """A bank of single Gaussians, and one-frame segments drawn from it."""
    torch.manual_seed(0)
    gaussians = Gaussians(2 * torch.randn(units, 1, size), 0.1 + 2 * torch.rand(units, 1, size))
    ones = torch.ones(units, dtype=torch.long)
    bank = Trajectories(gaussians, ones, torch.zeros(units), torch.zeros(units, 1))
    said = torch.randint(2, units, [count])
    frames = torch.normal(gaussians.means[said, 0], gaussians.variances[said, 0].sqrt())
    return bank, frames, np.stack([said, np.arange(count), np.ones(count, int)], 1)


def test_fmllr_undoes_an_affine_distortion():
    bank, frames, segments = drawn()
    heard = frames @ (torch.eye(4) + 0.2 * torch.randn(4, 4)) + torch.randn(4)
    affine = Fmllr(bank).estimate([(heard, segments)])
    assert (heard - frames).abs().mean() > 0.5
    assert (heard @ affine[:-1] + affine[-1] - frames).abs().mean() < 0.08


def test_a_speaker_without_speech_is_left_alone():
    bank, frames, segments = drawn()
    affine = Fmllr(bank).estimate([(frames, segments[:0])])
    torch.testing.assert_close(affine, torch.eye(5, 4), atol=1e-3, rtol=0)


def test_a_gpu_gathers_the_same_transforms(gpu):
    bank, frames, segments = drawn(count=9000)
    heard, start = frames @ (torch.eye(4) + 0.2 * torch.randn(4, 4)), 0.9 * torch.eye(5, 4)
    later = segments[6000:] - np.array([0, 6000, 0])

    def transforms(device):
        x = heard.to(device)
        aligned = [(x[:6000], segments[:5000]), (x[6000:], later)]
        with full_precision(device):
            fmllr = Fmllr(bank, device)
            (sums,) = fmllr.gather([aligned], [start])
            return fmllr.transform(sums, start), mllt(bank, aligned, device)

    torch.testing.assert_close(transforms(gpu), transforms(HOST), atol=1e-4, rtol=0)


def test_mllt_removes_correlation_within_states():
    bank, frames, segments = drawn()
    mixing = torch.eye(4) + 0.3 * torch.randn(4, 4)
    heard, means = frames @ mixing, bank.emissions.means @ mixing
    affine = torch.eye(4)
    for _ in range(8):
        variances = bank.emissions.variances @ (mixing @ affine) ** 2
        fitted = dataclasses.replace(bank, emissions=Gaussians(means @ affine, variances))
        affine = affine @ mllt(fitted, [(heard @ affine, segments)])[:-1]

    def correlation(mllt):
        residuals = (heard - means[segments[:, 0], 0]) @ mllt
        return (torch.corrcoef(residuals.T) - torch.eye(4)).abs().max()

    assert correlation(affine) < 0.05 < 0.3 < correlation(torch.eye(4))
