"""The front-end seam, shown with a kind that the package does not have."""

import numpy as np
import pytest
import torch

import segscore
from segscore.features import front_ends


class BandEnergies:
    """Ten log band energies and their differences, every 16 ms, whatever the settings say."""

    frame_shift, frame_length, width, level_columns, hop = 0.016, 0.032, 20, 10, 256

    def __init__(self, settings):
        self.settings = settings

    def framer(self, machine, speed):
        return self

    def frame_count(self, samples, rate):
        return max(samples // self.hop - 1, 0)

    def __call__(self, waves, rate):
        assert rate == 16000
        return list(map(self.framed, waves))

    def framed(self, wave):
        windows = np.lib.stride_tricks.sliding_window_view(wave, 2 * self.hop)[:: self.hop]
        powers = np.abs(np.fft.rfft(windows * np.hanning(2 * self.hop))) ** 2 + 1e-8
        bands = np.log(np.add.reduceat(powers, [2, 10, 16, 24, 34, 46, 60, 80, 110, 160], 1))
        raw = np.hstack([bands, np.gradient(bands, axis=0)]).astype(np.float32)
        return torch.from_numpy(raw), raw, np.log(powers.sum(1)).astype(np.float32)


@pytest.fixture(scope="module")
def folder(demo, tmp_path_factory):
    out = tmp_path_factory.mktemp("bands") / "model"
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(front_ends.KINDS, "lpcc", BandEnergies)
        keys = {"features": "lpcc", "sample_rate": 16000, "rounds": 4, "perturb": 0}
        keys |= {"contexts": False, "adaptive": False, "discriminative": 0}
        segscore.train(demo / "train", demo / "lexicon.txt", out=out, **keys)
    return out


@pytest.fixture
def model(folder, monkeypatch):
    monkeypatch.setitem(front_ends.KINDS, "lpcc", BandEnergies)
    return segscore.load_model(folder)


def test_another_front_end_trains_and_decodes(model, demo):
    assert model.prior.shape == (2, 20)
    run = segscore.decode(model, demo / "test", grammar=demo / "commands.gram")
    assert run.metrics["wer"] < 0.15  # it gives 7.7%


def test_times_follow_the_front_ends_own_frames(model, demo, demo_model):
    ours, usual = (
        np.array(
            [w.start for result in segscore.align(m, demo / "test").results() for w in result.words]
        )
        for m in (model, demo_model)
    )
    frames = (ours - 0.008) / 0.016
    np.testing.assert_allclose(frames, frames.round(), atol=0.04)
    assert np.median(abs(ours - usual)) < 0.03


def test_a_model_is_checked_against_its_front_ends_width(folder):
    with pytest.raises(segscore.InputError, match="does not give the 20 features"):
        segscore.load_model(folder)
