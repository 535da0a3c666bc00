import numpy as np
import pytest
import torch
from torchaudio.compliance import kaldi
from torchaudio.functional import compute_deltas, resample

from segscore.features.fused import FusedSpectra
from segscore.features.spectra import Spectra, with_deltas
from segscore.settings.features import FeatureSettings

CPU = torch.device("cpu")


def noise(samples, seed=0):
    return (torch.rand(1, samples, generator=torch.Generator().manual_seed(seed)) - 0.4) / 4


@pytest.mark.parametrize("rate", [8000, 16000, 22050])
@pytest.mark.parametrize(("kind", "oracle"), [("mfcc", kaldi.mfcc), ("logmel", kaldi.fbank)])
def test_features_equal_kaldis(kind, oracle, rate):
    wave = noise(rate // 2 + 37)
    front = FeatureSettings(features=kind, mel_bins=23, sample_rate=rate, cepstra=13, shift_ms=20)
    ours, _ = Spectra(front, CPU)(wave, rate)
    expected = oracle(
        wave * 32768, sample_frequency=rate, frame_shift=20, num_mel_bins=front.mel_bins
    )
    torch.testing.assert_close(ours[0], expected, atol=5e-3, rtol=1e-4)


@pytest.mark.parametrize("rate", [8000, 22050, 44100, 48000])
def test_resampling_equals_torchaudios(rate):
    wave, spectra = (
        noise(9001),
        Spectra(FeatureSettings(sample_rate=16000, mel_bins=23, cepstra=13), CPU),
    )
    expected = resample(wave, rate, 16000, lowpass_filter_width=16)
    torch.testing.assert_close(spectra.resample(wave, rate), expected, atol=1e-4, rtol=0)
    assert spectra(wave, rate)[0].shape[1] == spectra.frame_count(9001, rate)


def test_deltas_of_a_ragged_batch_equal_torchaudios_of_each_item():
    static, lengths = torch.randn(3, 20, 4), torch.tensor([20, 7, 1])
    ours = with_deltas(static, lengths, 2)
    for item, row, length in zip(static, ours, lengths, strict=True):
        first = compute_deltas(item[:length].T)
        expected = torch.cat([item[:length], first.T, compute_deltas(first).T], 1)
        torch.testing.assert_close(row[:length], expected)


def test_digital_silence_gives_finite_features():
    for kind in ("mfcc", "logmel", "lpcc"):
        spectra = Spectra(
            FeatureSettings(features=kind, mel_bins=23, sample_rate=16000, cepstra=12), CPU
        )
        assert all(part.isfinite().all() for part in spectra(torch.zeros(1, 999), 16000))


@pytest.mark.parametrize("kind", ["mfcc", "logmel"])
@pytest.mark.parametrize(
    ("rate", "frame_ms", "speed", "samples"),
    [(16000, 25, 1, 7001), (16000, 32, 1.1, 512), (8000, 25, 0.9, 3000), (22050, 7, 1, 2345)],
)
def test_the_fused_kernel_equals_the_tensor_code(kind, rate, frame_ms, speed, samples):
    front = FeatureSettings(
        features=kind, mel_bins=23, sample_rate=rate, frame_ms=frame_ms, cepstra=13, deltas=2
    )
    wave, spectra = noise(samples), Spectra(front, CPU, speed)
    wave[0, 1000:2000] = 0
    static, energy = spectra(wave, rate)
    ours = FusedSpectra(spectra)(wave[0].numpy())
    expected = with_deltas(static, torch.tensor([static.shape[1]]), 2)
    np.testing.assert_allclose(ours[0], expected[0], atol=5e-3)
    np.testing.assert_allclose(ours[1], energy[0], atol=1e-4)
