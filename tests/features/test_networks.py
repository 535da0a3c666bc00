import importlib.util
import json
import logging
import shutil
from fnmatch import fnmatch
from types import SimpleNamespace

import numpy as np
import pytest
import safetensors.torch
import torch

from networks import TOKENS, tiny_network
from segscore.errors import InputError
from segscore.features.float_layers import quicken_float_layers
from segscore.features.int8 import quantise_layer
from segscore.features.networks import NetworkFramer
from segscore.features.precision import choose_precision
from segscore.features.pretrained import open_pretrained
from segscore.kernels.machine import Machine
from segscore.settings.fields import is_hub_name
from segscore.settings.runtime import Runtime

transformers = pytest.importorskip("transformers")
hub = pytest.importorskip("huggingface_hub")
CPU = Machine(Runtime(device="cpu"))
STABLE = {"do_stable_layer_norm": True, "feat_extract_norm": "layer"}
KINDS = [("Wav2Vec2ForCTC", {}), ("Wav2Vec2ForCTC", STABLE), ("HubertForCTC", {}),
         ("WavLMForCTC", {}), ("Data2VecAudioForCTC", {})]  # fmt: skip


def noise(samples):
    return np.random.default_rng(samples).normal(0.1, 0.2, samples).astype(np.float32)


def framer(folder, *layers):
    return NetworkFramer(open_pretrained(folder), Machine(Runtime(device="cpu")), layers)


@pytest.mark.parametrize(("kind", "changes"), KINDS)
def test_frames_are_those_of_transformers_alone_or_in_a_batch(tmp_path, kind, changes):
    folder, waves = tiny_network(tmp_path, kind, **changes), [noise(21_000), noise(10_613)]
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


@pytest.mark.parametrize(
    ("kind", "changes", "hop"),
    [
        ("ParakeetForCTC", {}, 1280),
        ("LasrForCTC", {}, 640),
        ("Wav2Vec2BertForCTC", {}, 320),
        ("Wav2Vec2BertForCTC", {"add_adapter": True}, 640),
        ("Wav2Vec2ForCTC", {"add_adapter": True, "num_adapter_layers": 1}, 640),
    ],
)
def test_any_kind_gives_its_own_scores_at_its_own_rate(tmp_path, kind, changes, hop):
    own = framer(tiny_network(tmp_path, kind, **changes))
    plain = getattr(transformers, kind).from_pretrained(tmp_path)
    prepare = own._network.extractor
    waves = [noise(15_000), noise(12_100)]
    alone = own(waves, 16000)
    own._machine.on_host = False
    assert own.hop == hop
    for wave, *found in zip(waves, alone, own(waves, 16000), strict=True):
        wanted = plain(**prepare(wave, sampling_rate=16000, return_tensors="pt")).logits[0]
        for raw, _, energy in found:
            assert len(wanted) - 1 <= len(raw) == len(energy) == own.frame_count(len(wave), 16000)
            torch.testing.assert_close(raw, wanted[: len(raw)], atol=1e-3, rtol=1e-3)
    own._machine.on_host = True
    for samples in (own._network.span, 31 * 16000):
        ((raw, _, _),) = own([noise(samples)], 16000)
        assert len(raw) == own.frame_count(samples, 16000) and raw.isfinite().all()


@pytest.mark.parametrize("kind", ["Wav2Vec2ForCTC", "WavLMForCTC", "ParakeetForCTC"])
@pytest.mark.parametrize("precision", ["int8", "bfloat16"])
def test_a_short_type_changes_the_scores_a_little(tmp_path, kind, precision):
    wide = {"hidden_size": 128, "intermediate_size": 128, "initializer_range": 0.05}
    wide |= {} if kind == "ParakeetForCTC" else {"conv_dim": [128] * 7}
    network = open_pretrained(tiny_network(tmp_path, kind, **wide))
    exact, short = (
        NetworkFramer(network, CPU, precision=each)([noise(4000)], 16000)[0][0]
        for each in ("float32", precision)
    )
    assert 1e-4 < (short - exact).norm() / exact.norm() < 0.08


@pytest.mark.parametrize(
    "kind", ["Wav2Vec2BertForCTC", "LasrForCTC", "HubertForCTC", "Data2VecAudioForCTC"]
)
def test_other_kinds_run_with_the_quicker_layers(tmp_path, kind):
    network = open_pretrained(tiny_network(tmp_path, kind))
    exact, quick = (
        NetworkFramer(network, CPU, precision=each)([noise(15_000)], 16000)[0][0]
        for each in ("float32", "int8")
    )
    assert (quick - exact).norm() < 0.08 * exact.norm()


def test_int8_keeps_quiet_frames_beside_loud_ones_and_never_overflows():
    layer = torch.nn.Linear(256, 128, bias=False)
    frames = torch.ones(2, 256) * torch.tensor([[1e4], [1e-3]])
    found = quantise_layer(layer, torch.ones(128, 256))(frames)
    torch.testing.assert_close(found, frames.sum(1, True).expand(2, 128), rtol=1e-3, atol=0)


@pytest.mark.parametrize("shift", [-5, 0, 5])
@torch.no_grad()
def test_int8_layers_are_near_the_plain_ones_at_awkward_sizes(shift):
    torch.manual_seed(0)
    for layer, shape in (
        (torch.nn.Linear(131, 133), (2, 7, 131)),
        (torch.nn.Conv1d(131, 133, 3, 2), (2, 131, 12)),
    ):
        inputs, quantised = torch.randn(shape) + shift, quantise_layer(layer, layer.weight)
        wanted = layer(inputs)
        assert (quantised(inputs) - wanted).norm() < 0.02 * wanted.norm()
        assert torch.equal(quantised(0 * inputs), layer(0 * inputs))
        inputs[0, 0, 0] = torch.nan
        assert torch.equal(quantised(inputs).isnan(), layer(inputs).isnan())


@pytest.mark.parametrize("frames", [1, 63, 64, 200])
@torch.no_grad()
def test_quicker_convolutions_give_what_the_plain_ones_do(frames):
    plain = torch.nn.Sequential(
        torch.nn.Conv1d(12, 12, 64, padding=32, groups=3),
        torch.nn.Conv1d(12, 12, 65, padding=32, groups=2, bias=False),
        torch.nn.Conv1d(12, 12, 9, padding=4, groups=12),
    )
    inputs = torch.randn(2, 12, frames)
    wanted = plain(inputs)
    quicken_float_layers(plain)
    assert not any(isinstance(layer, torch.nn.Conv1d) for layer in plain)
    torch.testing.assert_close(plain(inputs), wanted)


def test_the_quicker_gelu_is_near_the_plain_one():
    plain = transformers.activations.ACT2FN["gelu"]
    quick = torch.nn.Sequential(plain)
    quicken_float_layers(quick)
    assert quick[0] is not plain
    values = torch.linspace(-15, 15, 1001).view(7, 11, 13)
    for inputs in (values, values.mT, values[::2], values[0, 0, :3], 1e6 * values):
        torch.testing.assert_close(quick(inputs), plain(inputs), atol=3e-4, rtol=1e-4)


@pytest.mark.parametrize(("major", "wanted"), [(9, "bfloat16"), (7, "float16"), (6, "float32")])
def test_the_precision_follows_the_hardware(monkeypatch, major, wanted):
    monkeypatch.setattr(torch.cuda, "get_device_properties", lambda _: SimpleNamespace(major=major))
    assert choose_precision("auto", torch.device("cuda")) == wanted
    assert choose_precision("auto", CPU.device) == "int8"
    with pytest.raises(InputError, match="is for a CPU"):
        choose_precision("int8", torch.device("cuda"))


@pytest.mark.parametrize("kind", ["Wav2Vec2ForCTC", "ParakeetForCTC"])
def test_a_gpu_scores_a_batch_of_unequal_lengths_as_a_cpu_scores_each(tmp_path, gpu, kind):
    network, waves = open_pretrained(tiny_network(tmp_path, kind)), [noise(9000), noise(7013)]
    machine = Machine(Runtime(device=str(gpu), backend="torch"))
    wanted = [raw for raw, _, _ in NetworkFramer(network, CPU)(waves, 16000)]
    for precision, error in (("float32", 1e-3), ("bfloat16", 0.1)):
        found = NetworkFramer(network, machine, precision=precision)(waves, 16000)
        for (raw, _, _), each in zip(found, wanted, strict=True):
            assert raw.device == gpu and (raw.cpu() - each).norm() < error * each.norm()


def test_the_blank_is_the_tokenizers(tmp_path):
    assert open_pretrained(tiny_network(tmp_path, pad_token_id=1)).tokens.blank == 0


def test_a_language_brings_its_adapter_and_its_tokens(tmp_path):
    tiny_network(tmp_path, adapter_attn_dim=4, **STABLE)
    french = ["<pad>", "<s>", "</s>", "<unk>", "|", "é", "a"]
    lists = {"eng": TOKENS, "fra": french, "frr": french}
    numbered = {key: {t: i for i, t in enumerate(names)} for key, names in lists.items()}
    (tmp_path / "vocab.json").write_text(json.dumps(numbered))
    transformers.Wav2Vec2CTCTokenizer(tmp_path / "vocab.json", target_lang="eng").save_pretrained(
        tmp_path
    )
    adapter = transformers.Wav2Vec2ForCTC.from_pretrained(tmp_path)._get_adapters()
    adapter = {name: weight.detach().clone() for name, weight in adapter.items()}
    adapter |= {"lm_head.weight": torch.zeros(7, 16), "lm_head.bias": torch.arange(7.0)}
    safetensors.torch.save_file(adapter, tmp_path / "adapter.fra.safetensors")
    own, other = open_pretrained(tmp_path), open_pretrained(tmp_path, language="fra")
    assert (own.tokens.names, other.tokens.names) == (tuple(TOKENS), tuple(french))
    assert own.digest != other.digest
    assert NetworkFramer(other, CPU)([noise(400)], 16000)[0][0].tolist() == [[*range(7)]]
    for language, cause in (("fr", "one of its 3: .?fra"), ("frr", "no adapter.frr")):
        with pytest.raises(InputError, match=cause):
            open_pretrained(tmp_path, language=language)


@pytest.mark.parametrize("samples", [480_400, 576_123, 1_000_001])
def test_windows_keep_every_frame_once_and_far_from_their_edges(tmp_path, samples):
    own = framer(tiny_network(tmp_path))
    windows, total = own._cut_windows(np.arange(samples)), own.frame_count(samples, 16000)
    kept = np.concatenate([window.samples[::320][window.kept] for window in windows])
    assert np.array_equal(kept, 320 * np.arange(total))
    assert min(window.kept.start for window in windows[1:]) >= 99
    assert max(len(window.samples) for window in windows) <= 20.1 * 16000
    assert own([noise(samples)], 16000)[0][0].shape == (total, 32)


@pytest.mark.parametrize("rate", [44100, 44101])
def test_other_rates_are_resampled(tmp_path, rate):
    own = framer(tiny_network(tmp_path))
    assert len(own([noise(rate)], rate)[0][0]) == own.frame_count(rate, rate) == 49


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
    def refuse(*_, **__):
        error = OSError("a long story")
        error.response = status and SimpleNamespace(status_code=status)
        raise error

    monkeypatch.setattr(hub, "snapshot_download", refuse)
    with caplog.at_level(logging.INFO), pytest.raises(InputError, match=cause):
        open_pretrained("nobody/nothing")
    assert "looked for on the Hugging Face hub" in caplog.text


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A hub with one model in `source`. It notes the revision of each request."""
    source, cache, revisions = tiny_network(tmp_path / "source"), tmp_path / "cache", []
    transformers.Wav2Vec2FeatureExtractor().save_pretrained(source)
    cache.mkdir()

    def download(name, revision, allow_patterns):
        assert name == "owner/model"
        revisions.append(revision)
        for file in source.iterdir():
            if any(fnmatch(file.name, pattern) for pattern in allow_patterns):
                shutil.copy(file, cache)
        return cache

    monkeypatch.setattr(hub, "snapshot_download", download)
    monkeypatch.setattr(hub, "try_to_load_from_cache", lambda *_, **__: str(cache / "config.json"))
    return SimpleNamespace(source=source, cache=cache, revisions=revisions)


@pytest.mark.parametrize("lacking", ["vocab.json", "preprocessor_config.json", "model.safetensors"])
def test_the_hub_is_asked_only_if_the_cache_lacks_a_file(served, lacking):
    assert open_pretrained("owner/model@refs/pr/1").folder == served.cache
    open_pretrained("owner/model@refs/pr/1")
    assert served.revisions == ["refs/pr/1"] * 2
    (served.cache / lacking).unlink()
    assert (open_pretrained("owner/model").folder / lacking).exists()


@pytest.mark.parametrize(
    ("file", "text", "cause"),
    [
        ("config.json", '{"model_type": "whisper"}', "no CTC head"),
        ("config.json", '{"model_type": "new", "architectures": ["NewForCTC"]}', "cannot load it"),
        ("vocab.json", '{"<pad>": 0, "A": 1}', "lists 2 tokens, but gives 32 scores"),
    ],
)
def test_an_unusable_model_is_refused_before_its_weights_are_downloaded(served, file, text, cause):
    (served.source / file).write_text(text)
    with pytest.raises(InputError, match=cause):
        open_pretrained("owner/model")
    assert not (served.cache / "model.safetensors").exists()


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
