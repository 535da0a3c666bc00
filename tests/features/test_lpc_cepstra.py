"""The diphone paper's front end: LPC cepstra and end points."""

import numpy as np
import pytest
import soundfile
import torch
from scipy.linalg import solve_toeplitz
from scipy.signal import lfilter

import segscore
from segscore.corpora.layouts import read_corpus
from segscore.features.spectra import Spectra
from segscore.features.vad import end_points, energy_vad
from segscore.settings.features import FeatureSettings
from segscore.settings.runtime import Reading

PAPER = FeatureSettings(
    features="lpcc", mel_bins=23, sample_rate=10000, frame_ms=25.6, cepstra=12, deltas=0
)


def cepstra(samples, front=PAPER):
    waves = torch.tensor(samples[None], dtype=torch.float32)
    static, energy = Spectra(front, torch.device("cpu"))(waves, front.sample_rate)
    return static[0].numpy(), energy[0].numpy()


def by_definition(frame, order):
    """Solve the normal equations, and take the inverse transform of the model's log spectrum."""
    lags = np.correlate(frame, frame, "full")[len(frame) - 1 :]
    taps = solve_toeplitz(lags[:order], lags[1 : order + 1])
    log_power = -2 * np.log(np.abs(np.fft.rfft([1, *-taps], 8192)))
    return np.fft.irfft(log_power)[1 : order + 1]


@pytest.mark.parametrize("order", [1, 12, 30])
def test_cepstra_are_those_of_the_all_pole_spectrum(order):
    noise = np.random.default_rng(order).normal(0, 0.02, 2000)
    samples = lfilter([1], [1, -1.2, 0.8, -0.1], noise) + 0.05
    front = FeatureSettings(**{**vars(PAPER), "cepstra": order})
    found, _ = cepstra(samples, front)
    assert len(found) == (2000 - 256) // 100 + 1
    for t in range(1, len(found)):
        around = samples[100 * t - 1 : 100 * t + 256] - samples[100 * t : 100 * t + 256].mean()
        frame = (around[1:] - 0.97 * around[:-1]) * np.hamming(256)
        assert found[t] == pytest.approx(by_definition(frame, order), abs=1e-3)


@pytest.mark.parametrize("wave", [np.zeros_like, np.ones_like, np.sin, lambda t: (-1) ** t])
def test_silence_and_pure_tones_give_numbers(wave):
    assert all(np.isfinite(each).all() for each in cepstra(wave(np.arange(1000.0))))


def test_end_points_hold_the_speech_and_not_a_click():
    random = np.random.default_rng(0)
    samples = random.normal(0, 1e-3, 20000)
    samples[8000:12000] *= 100
    samples[2000] = 0.9
    first, end = end_points(energy_vad(cepstra(samples)[1]))
    assert 65 <= first <= 78
    assert 120 <= end <= 132


def test_times_count_from_the_recording_when_its_silence_is_cut_off(demo, tmp_path):
    (tmp_path / "train").mkdir()
    for each in read_corpus(demo / "train", Reading())[:12]:
        samples, rate = soundfile.read(each.source)
        for folder, pause in (("train", 0), ("late", rate)):
            (tmp_path / folder).mkdir(exist_ok=True)
            soundfile.write(tmp_path / folder / f"{each.id}.wav", np.pad(samples, pause), rate)
            (tmp_path / folder / f"{each.id}.txt").write_text(each.text)
    keys = {"rounds": 3, "perturb": 0, "contexts": False, "features": "lpcc", "endpoints": True}
    model = segscore.train(tmp_path / "train", demo / "lexicon.txt", **keys)
    starts = []
    for folder in ("train", "late"):
        run = segscore.align(model, tmp_path / folder)
        lines = (run.out / "words.ctm").read_text().splitlines()
        starts.append(np.array([float(line.split()[2]) for line in lines]))
    assert np.median(starts[1] - starts[0]) == pytest.approx(1, abs=0.011)
