import itertools
import json
import shutil
from types import SimpleNamespace

import numpy as np
import pytest
import soundfile
import torch

import segscore
from networks import tiny_network
from segscore import cli
from segscore.audio.reading import read_blocks
from segscore.corpora.layouts import read_corpus
from segscore.errors import InputError
from segscore.features.encoders import encoder_front_end
from segscore.features.networks import NetworkFramer
from segscore.features.pretrained import open_pretrained
from segscore.features.whisper import WhisperFramer
from segscore.kernels.machine import Machine
from segscore.models.storage import model_hash
from segscore.settings.features import FeatureSettings
from segscore.settings.runtime import Reading, Runtime
from segscore.training.durations import fit_log_normal
from segscore.training.encoder_layers import _choose_layer, _find_classes, _Scatter, _split

QUICK = {"rounds": 4, "discriminative": 0, "threads": 1}


def tiny_whisper(folder, seed=0):
    """Its first block is all but absent, and its second drowns the sound. So layer 1 is best."""
    transformers = pytest.importorskip("transformers")
    config = transformers.WhisperConfig(
        d_model=48, encoder_layers=2, encoder_attention_heads=2, encoder_ffn_dim=4,
        decoder_layers=1, decoder_attention_heads=2, decoder_ffn_dim=4, vocab_size=8,
        pad_token_id=0, bos_token_id=1, eos_token_id=2, decoder_start_token_id=1,
    )  # fmt: skip
    torch.manual_seed(seed)
    network = transformers.WhisperModel(config)
    network.encoder.embed_positions.weight.data *= 1e-3
    network.encoder.layers[1].fc2.weight.data *= 1e7
    network.save_pretrained(folder)
    return folder


@pytest.fixture(scope="module")
def trained(demo, tmp_path_factory):
    folder = tmp_path_factory.mktemp("encoder")
    shutil.copytree(demo / "train", folder / "train")
    for name in ("wav.scp", "text", "utt2spk"):
        listing = folder / "train" / name
        listing.write_text("".join(listing.read_text().splitlines(keepends=True)[::3]))
    keys = {"encoder": str(tiny_whisper(folder / "network")), **QUICK}
    with pytest.MonkeyPatch.context() as patch:
        runs = counted_runs(patch)
        segscore.train(folder / "train", demo / "lexicon.txt", out=folder / "model", **keys)
    return SimpleNamespace(folder=folder, model=folder / "model", keys=keys, runs=runs)


def counted_runs(patch):
    runs, call = [], NetworkFramer.__call__

    def counting(self, waves, rate):
        runs.extend(map(len, waves))
        return call(self, waves, rate)

    patch.setattr(NetworkFramer, "__call__", counting)
    return runs


def test_training_chooses_the_layer_that_holds_the_sound(trained):
    metrics = json.loads((trained.model / "metrics.json").read_text())
    assert metrics["layer"] == 1 and metrics["layer_errors"]["1"] < metrics["layer_errors"]["2"]
    header = json.loads((trained.model / "model.json").read_text())
    assert header["format_version"] == 2 and header["encoder"]["layer"] == 1
    assert header["encoder"]["name"] == trained.keys["encoder"]


def test_training_runs_the_network_once_for_each_recording(trained):
    assert len(trained.runs) == len(read_corpus(trained.folder / "train", Reading()))


@pytest.mark.parametrize("adapt", [False, True])
def test_the_saved_model_recognises(demo, trained, adapt):
    run = segscore.decode(trained.model, demo / "test", lm=demo / "commands.arpa", adapt=adapt)
    assert run.metrics["wer"] < 0.15


def test_its_boundaries_are_those_of_a_model_of_spectra(demo, trained, demo_model):
    runs = [segscore.align(each, demo / "test") for each in (trained.model, demo_model)]
    errors = np.subtract(*([w.start for r in run.results() for w in r.words] for run in runs))
    assert abs(np.median(errors)) < 0.015 and np.mean(np.abs(errors) < 0.045) > 0.85


def test_distances_come_from_its_units(trained, tmp_path):
    assert cli.run(["distance", f"model={trained.model}", f"out={tmp_path}"]) == 0
    matrix = segscore.load_distances(tmp_path).matrix()
    assert not np.diagonal(matrix).any() and np.median(matrix) > 0


def test_a_sweep_over_layers_shares_one_run_and_changes_no_result(
    demo, trained, tmp_path, monkeypatch
):
    runs, corpus = counted_runs(monkeypatch), trained.folder / "train"
    keys = {**trained.keys, "cache": tmp_path}
    models = [segscore.train(corpus, demo / "lexicon.txt", layer=n, **keys) for n in (2, 1)]
    assert len(runs) == len(trained.runs)
    assert model_hash(models[1]) == model_hash(segscore.load_model(trained.model))


def test_one_speaker_is_enough(demo, trained, tmp_path):
    corpus = shutil.copytree(trained.folder / "train", tmp_path / "train")
    names = [line.split()[0] for line in (corpus / "utt2spk").read_text().splitlines()]
    (corpus / "utt2spk").write_text("".join(f"{name} one\n" for name in names))
    model = segscore.train(corpus, demo / "lexicon.txt", **trained.keys)
    assert model.front_end.layers == (1,) and model.adapted is None


def test_changed_weights_are_refused(demo, trained, tmp_path):
    model = segscore.load_model(trained.model)
    model.front_end.name = str(tiny_whisper(tmp_path, seed=1))
    with pytest.raises(InputError, match="weights have changed since the model was trained"):
        segscore.align(model, demo / "test")


@pytest.mark.parametrize(
    "keys, cause",
    [
        ({"layer": 3}, "layers 0 to 2, and no layer 3"),
        ({"layer": 1, "encoder": None}, "layer= needs encoder="),
        ({"shift_ms": 5}, "shift_ms=5.0 cannot be used with encoder="),
        ({"family": "word"}, "family=word cannot be used with encoder="),
        ({"encoder": "./absent"}, "no such folder"),
    ],
)
def test_settings_that_cannot_hold_are_refused(demo, trained, keys, cause):
    with pytest.raises(InputError, match=cause):
        segscore.train(demo / "train", demo / "lexicon.txt", **trained.keys | keys)


def test_whispers_frames_are_those_of_transformers_on_a_whole_window(tmp_path):
    network = open_pretrained(tiny_whisper(tmp_path), encoder=True)
    import transformers

    wave = np.random.default_rng(0).normal(0, 0.1, 30 * 16000 + 200).astype(np.float32)
    ((_, frames, energy),) = WhisperFramer(network, Machine(Runtime()), [0, 1])([wave], 16000)
    mels = transformers.WhisperFeatureExtractor()(wave[200:], sampling_rate=16000)["input_features"]
    encoder = transformers.WhisperModel.from_pretrained(tmp_path).encoder
    hidden = encoder(torch.tensor(mels), output_hidden_states=True).hidden_states
    assert len(frames) == len(energy) == 1500
    np.testing.assert_allclose(frames[:-1], torch.cat(hidden[:2], 2)[0, :-1].detach(), atol=1e-4)


def test_a_frame_is_the_layer_times_lda_whether_cached_or_not(tmp_path):
    network, machine = open_pretrained(tiny_network(tmp_path / "net")), Machine(Runtime())
    random = np.random.default_rng(0)
    lda, wave = (random.normal(size=size).astype(np.float32) for size in ((17, 5), 8000))
    front = encoder_front_end(network, [2], FeatureSettings(), lda)
    ((_, hidden, _),) = NetworkFramer(network, machine, [2])([wave], 16000)
    found = [front.framer(machine, 1, c)([wave], 16000)[0][1] for c in (None, tmp_path, tmp_path)]
    assert front.frame_shift == 0.02 and all(np.array_equal(each, found[0]) for each in found)
    np.testing.assert_allclose(found[0], hidden @ lda[:-1] + lda[-1], atol=0.02)


def test_an_encoders_frames_and_their_scatter_stay_on_a_gpu(tmp_path, gpu):
    network, random = open_pretrained(tiny_network(tmp_path / "net")), np.random.default_rng(0)
    lda, wave = (random.normal(size=size).astype(np.float32) for size in ((17, 5), 8000))
    front = encoder_front_end(network, [2], FeatureSettings(), lda)

    def heard(device, cache=None):
        machine = Machine(Runtime(device=str(device), backend="torch"))
        with machine.exact():
            (frames, _, _), _ = front.framer(machine, 1, cache)([wave, wave[:6000]], 16000)
            (scatter := _Scatter(2, 5, machine.device)).add(frames, torch.arange(len(frames)) % 2)
        assert frames.device == machine.device
        return frames.cpu(), scatter.solve_lda()[1].abs()

    found = [heard(gpu, cache) for cache in (None, tmp_path, tmp_path)]
    torch.testing.assert_close(found, [heard("cpu")] * 3, atol=0.02, rtol=0)


def test_lda_finds_fishers_direction():
    random, classes = np.random.default_rng(0), np.arange(20_000) % 2
    mixing, gap = np.eye(4) + random.normal(0, 0.2, (4, 4)), np.array([3.0, 0, -1, 0])
    frames = 500 + random.normal(size=(20_000, 4)) @ mixing + classes[:, None] * gap
    scatter = _Scatter(3, 4)
    for part in np.array_split(np.arange(20_000), 3):
        scatter.add(torch.tensor(frames[part]).float(), torch.tensor(classes[part]))
    affine, fisher = scatter.solve_lda()[0].numpy(), np.linalg.solve(mixing.T @ mixing, gap)
    cosine = affine[:-1, 0] @ fisher / np.linalg.norm(affine[:-1]) / np.linalg.norm(fisher)
    assert affine.shape == (5, 1) and abs(cosine) > 0.99
    assert abs((frames @ affine[:-1] + affine[-1]).mean()) < 0.01


def test_frames_take_the_part_of_the_phone_at_their_centre():
    spans = np.array([[-1, 0.1, 0.2], [1, 0.2, 0.5], [0, 0.7, 1.0]])
    times = np.array([0.05, 0.15, 0.25, 0.35, 0.45, 0.6, 0.75, 1.05])
    assert _find_classes(spans, times).tolist() == [-1, 0, 4, 5, 6, -1, 1, -1]


def test_held_out_speakers_are_not_fitted():
    speech = [
        SimpleNamespace(utterance=SimpleNamespace(id=i, speaker=f"s{i % 8}")) for i in range(40)
    ]
    fitted, held = ({each.utterance.speaker for each in part} for part in _split(speech))
    assert (len(fitted), len(held)) == (6, 2) and not fitted & held


def test_a_higher_layer_wins_only_if_the_difference_may_be_chance():
    rates = np.array([0.15, 0.1, 0.105, 0.14])
    assert (_choose_layer(rates, 1000), _choose_layer(rates, 100_000)) == (2, 1)


def test_the_shortest_phone_is_20_ms_at_either_frame_shift():
    counts = np.ones((3, 16))
    for shift, shortest in ((0.01, 2), (0.02, 1)):
        table = fit_log_normal(counts, np.arange(3), 16, frame_shift=shift)
        assert np.isfinite(table[2]).argmax() + 1 == shortest


def test_a_recording_of_over_a_minute_is_aligned_in_pieces(demo, trained, tmp_path):
    said, waves, starts = [], [], [0.0]
    for utterance in itertools.cycle(read_corpus(demo / "test", Reading())):
        ((wave, rate, _),) = read_blocks(utterance, Reading(), 60)
        said.append(utterance.text.split())
        waves.append(wave)
        starts.append(starts[-1] + len(wave) / rate)
        if starts[-1] > 70:
            break
    soundfile.write(tmp_path / "long.wav", np.concatenate(waves), rate)
    (tmp_path / "long.txt").write_text(" ".join(itertools.chain(*said)))
    (result,) = segscore.align(trained.model, tmp_path).results()
    owners = np.searchsorted(starts, [w.start + w.duration / 2 for w in result.words]) - 1
    assert owners.tolist() == [i for i, words in enumerate(said) for _ in words]
