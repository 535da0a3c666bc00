import importlib.util
import json
import logging
from types import SimpleNamespace

import numpy as np
import pytest
import safetensors.torch
import torch

from networks import tiny_network
from segscore.errors import InputError
from segscore.features.networks import NetworkFramer
from segscore.features.pretrained import open_pretrained
from segscore.kernels.machine import Machine
from segscore.settings.fields import is_hub_name
from segscore.settings.runtime import Runtime

transformers = pytest.importorskip("transformers")
hub = pytest.importorskip("huggingface_hub")
STABLE = {"do_stable_layer_norm": True, "feat_extract_norm": "layer"}
KINDS = [("Wav2Vec2ForCTC", {}), ("Wav2Vec2ForCTC", STABLE), ("HubertForCTC", {}),
         ("WavLMForCTC", {}), ("Data2VecAudioForCTC", {})]  # fmt: skip


def noise(samples):
    return np.random.default_rng(samples).normal(0.1, 0.2, samples).astype(np.float32)


def framer(folder, *layers):
    return NetworkFramer(open_pretrained(folder), Machine(Runtime(device="cpu")), layers)


@pytest.mark.parametrize(("kind", "changes"), KINDS)
def test_frames_are_those_of_transformers_alone_or_in_a_batch(tmp_path, kind, changes):
    folder, waves = tiny_network(tmp_path, kind, **changes), [noise(9000), noise(7013)]
    plain, prepare = (
        getattr(transformers, kind).from_pretrained(folder),
        transformers.Wav2Vec2FeatureExtractor(),
    )
    inputs = [prepare(wave, sampling_rate=16000, return_tensors="pt") for wave in waves]
    with torch.no_grad():
        results = [plain(each.input_values, output_hidden_states=True) for each in inputs]
    for layers in [(), (2, 0)]:
        own = framer(folder, *layers)
        alone = own(waves, 16000)
        own._machine.on_host = False
        for wave, result, *found in zip(waves, results, alone, own(waves, 16000), strict=True):
            wanted = torch.cat([result.hidden_states[n] for n in layers] or [result.logits], 2)[0]
            for raw, _, energy in found:
                torch.testing.assert_close(raw, wanted, atol=1e-4, rtol=1e-4)
                assert len(energy) == len(raw) == own.frame_count(len(wave), 16000)


@pytest.mark.parametrize("samples", [480_400, 576_123, 1_000_001])
def test_windows_keep_every_frame_once_and_far_from_their_edges(tmp_path, samples):
    own = framer(tiny_network(tmp_path))
    windows, total = own._windows(np.arange(samples)), own.frame_count(samples, 16000)
    kept = np.concatenate([window.samples[::320][window.kept] for window in windows])
    assert np.array_equal(kept, 320 * np.arange(total))
    assert min(window.kept.start for window in windows[1:]) >= 99
    assert max(len(window.samples) for window in windows) <= 20.1 * 16000
    assert own([noise(samples)], 16000)[0][0].shape == (total, 32)


def test_other_rates_are_resampled(tmp_path):
    own = framer(tiny_network(tmp_path))
    assert len(own([noise(44100)], 44100)[0][0]) == own.frame_count(44100, 44100) == 49


def test_the_digest_follows_the_weights(tmp_path):
    folders = [tiny_network(tmp_path / str(i), seed=seed) for i, seed in enumerate([0, 0, 1])]
    first, same, other = (open_pretrained(folder).digest for folder in folders)
    assert first == same != other


def test_paths_are_not_hub_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "models").mkdir()
    assert is_hub_name("owner/model-1.0")
    for name in ["english", "models/typo", "./a/b", "../b", "/a/b", "~/b", "a/b/c"]:
        assert not is_hub_name(name)
        with pytest.raises(InputError, match="no such folder, and not a hub name"):
            open_pretrained(name)


@pytest.mark.parametrize(("status", "cause"), [(404, "no such model"), (None, "cannot be reached")])
def test_the_hub_is_announced_and_its_failures_explained(monkeypatch, caplog, status, cause):
    def refuse(*_):
        error = OSError("a long story")
        error.response = status and SimpleNamespace(status_code=status)
        raise error

    monkeypatch.setattr(hub, "hf_hub_download", refuse)
    with caplog.at_level(logging.INFO), pytest.raises(InputError, match=cause):
        open_pretrained("nobody/nothing")
    assert "looked for on the Hugging Face hub" in caplog.text


def test_a_cached_model_asks_the_hub_nothing(tmp_path, monkeypatch):
    (tmp_path / "preprocessor_config.json").write_text('{"sampling_rate": 16000}')
    config = str(tiny_network(tmp_path) / "config.json")
    monkeypatch.setattr(hub, "try_to_load_from_cache", lambda *_: config)
    monkeypatch.setattr(hub, "hf_hub_download", None)
    assert open_pretrained("owner/model").folder == tmp_path


@pytest.mark.parametrize("lacking", ["vocab.json", "preprocessor_config.json"])
def test_a_partly_cached_model_is_completed(tmp_path, monkeypatch, lacking):
    whole, part = tiny_network(tmp_path / "whole"), tiny_network(tmp_path / "part")
    (part / "preprocessor_config.json").write_text('{"sampling_rate": 16000}')
    (part / lacking).unlink()
    monkeypatch.setattr(hub, "try_to_load_from_cache", lambda *_: str(part / "config.json"))
    monkeypatch.setattr(hub, "hf_hub_download", lambda *_: str(part / "config.json"))
    monkeypatch.setattr(hub, "snapshot_download", lambda *_, **__: str(whole))
    assert open_pretrained("owner/model").folder == whole


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setattr(importlib.util, "find_spec", lambda _: None)
    with pytest.raises(InputError, match=r"segscore\[neural\]"):
        open_pretrained("owner/model")


def test_only_whole_safetensors_are_loaded(tmp_path):
    weights = tiny_network(tmp_path) / "model.safetensors"
    tensors = safetensors.torch.load(weights.read_bytes())
    del tensors["lm_head.weight"]
    safetensors.torch.save_file(tensors, weights)
    with pytest.raises(InputError, match=r"lack lm_head\.weight"):
        framer(tmp_path)([noise(800)], 16000)
    weights.write_bytes(weights.read_bytes()[:999])
    with pytest.raises(InputError, match="cannot load it"):
        framer(tmp_path)([noise(800)], 16000)
    weights.rename(tmp_path / "pytorch_model.bin")
    with pytest.raises(InputError, match=r"no model\.safetensors"):
        open_pretrained(tmp_path)


def test_a_models_own_code_is_never_run(tmp_path):
    path = tiny_network(tmp_path) / "config.json"
    own = {"model_type": "own", "auto_map": {"AutoConfig": "own.A", "AutoModelForCTC": "own.B"}}
    path.write_text(json.dumps(json.loads(path.read_text()) | own))
    (tmp_path / "own.py").write_text(f"open({str(tmp_path / 'ran')!r}, 'w')")
    with pytest.raises(InputError, match="cannot load it"):
        framer(tmp_path)([noise(800)], 16000)
    assert not (tmp_path / "ran").exists()
