import numpy as np
import pytest
import soundfile
import torch

from segscore.features import extraction
from segscore.features.affine import identity
from segscore.features.blocks import speaker_blocks
from segscore.features.extraction import Extractor
from segscore.features.front_ends import make_front_end
from segscore.features.pipeline import feature_rounds
from segscore.features.projection import Projection
from segscore.kernels.machine import Machine
from segscore.records.utterances import Utterance
from segscore.settings.features import FeatureSettings
from segscore.settings.runtime import Reading, Runtime

PRIOR = np.stack([np.zeros(39), np.ones(39)])


def recording(folder, name, seconds, level=0.1, rate=16000, speaker=None):
    samples = np.random.default_rng(0).normal(size=int(seconds * rate)) * level
    soundfile.write(folder / f"{name}.wav", samples, rate, subtype="FLOAT")
    return Utterance(name, folder / f"{name}.wav", speaker)


def frames(utterances, normalise="speaker", cache=None):
    machine = Machine(Runtime(device="cpu"))
    front = FeatureSettings(
        sample_rate=16000, mel_bins=23, cepstra=13, deltas=2, normalise=normalise
    )
    extractor = Extractor(make_front_end(front), machine, Reading(), cache)
    rounds = feature_rounds(
        speaker_blocks(utterances), extractor, PRIOR, Projection((identity(39),)), machine
    )
    return {item.utterance.id: item.frames() for got in rounds for block in got for item in block}


@pytest.mark.parametrize(
    ("speaker", "normalise", "alike"),
    [("a", "speaker", False), (None, "speaker", True), ("a", "utterance", True)],
)
def test_level_is_removed_by_speaker_or_else_by_utterance(tmp_path, speaker, normalise, alike):
    pair = [recording(tmp_path, f"u{level}", 1, level, speaker=speaker) for level in (0.1, 0.02)]
    loud, soft = frames(pair, normalise).values()
    assert torch.allclose(loud, soft, atol=0.02) == alike
    assert abs(torch.cat([loud, soft])[:, 0].mean()) < 1e-3


@pytest.mark.parametrize("rate", [16000, 22050])
def test_a_recording_read_in_pieces_has_no_seams(tmp_path, monkeypatch, rate):
    utterances = [recording(tmp_path, "long", 10.37, rate=rate)]
    whole = frames(utterances, "none")["long"]
    monkeypatch.setattr(extraction, "_PIECE_SECONDS", 3)
    torch.testing.assert_close(frames(utterances, "none")["long"], whole, atol=2e-3, rtol=0)


def test_the_cache_follows_the_audio_and_not_its_name(tmp_path):
    first = frames([recording(tmp_path, "u", 1)], cache=tmp_path / "cache")["u"]
    assert torch.equal(frames([recording(tmp_path, "u", 1)], cache=tmp_path / "cache")["u"], first)
    assert len(frames([recording(tmp_path, "u", 2)], cache=tmp_path / "cache")["u"]) == 198


def test_blocks_keep_speakers_apart_and_stay_small():
    utterances = [Utterance(f"{i:04}", "x", "big" if i < 600 else None) for i in range(602)]
    assert [len(block) for block in speaker_blocks(utterances[::-1])] == [200, 200, 200, 1, 1]
