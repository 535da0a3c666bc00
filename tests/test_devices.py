"""Whole jobs on a GPU: a real one if there is one, else the simulated `cuda:1`."""

import dataclasses
import functools
import json
import re
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from scipy.signal import resample_poly
from triton import knobs

from segscore.alignment.aligner import AlignmentPipeline, AlignmentPlan
from segscore.corpora.layouts import read_corpus
from segscore.decoding.speakers import FeatureReader
from segscore.features import extraction, pipeline
from segscore.features.blocks import speaker_blocks
from segscore.features.frames import all_frames
from segscore.graphs.lm_graph import LmGraph
from segscore.kernels import guard
from segscore.kernels.machine import Machine
from segscore.kernels.segment_scores import aligned
from segscore.kernels.segment_scores.aligned_torch import TorchAssigner
from segscore.kernels.semi_markov import workspace
from segscore.lexicons.lexicon import Lexicon, read_lexicon
from segscore.lm.arpa import read_arpa
from segscore.models.storage import load_model, model_hash
from segscore.outputs import records as searching
from segscore.recognition.recognizer import DecodingPipeline
from segscore.records.utterances import Utterance
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.search import Aligning, Decoding
from segscore.settings.training import FAMILIES, Training
from segscore.training import mllt
from segscore.training.end_to_end.descent import Descent
from segscore.training.recipe import train_model

CPU = Runtime(device="cpu", threads=1)
SMALL = Training(
    rounds=3, states=3, trajectories=2, max_duration=16, perturb=0, contexts=False, adaptive=False
)


def on(gpu, **more):
    """The interpreter is too slow for whole jobs, so a simulated GPU runs the torch kernels."""
    backend = "torch" if knobs.runtime.interpret else "triton"
    return Runtime(**{"device": str(gpu), "backend": backend, "threads": 2, **more})


def results(engine, utterances):
    return [
        result for block in engine.compute_results(speaker_blocks(utterances)) for result in block
    ]


def assert_same(found, expected):
    assert [each.text for each in found] == [each.text for each in expected]
    assert all(each.words for each in expected)
    for one, other in zip(found, expected, strict=True):
        assert one.score == pytest.approx(other.score, rel=1e-3)
        assert [words for words, _ in one.nbest] == [words for words, _ in other.nbest]
        lm_scores = [each.lm_score for each in other.nbest]
        assert [each.lm_score for each in one.nbest] == pytest.approx(lm_scores, abs=0.01)
        if other.lattice:
            assert {x.word for x in one.lattice.links} == {x.word for x in other.lattice.links}
        for word, twin in zip(one.words, other.words, strict=True):
            assert (word.start, word.duration) == pytest.approx(twin[1:3], abs=0.011)
            assert word.confidence == pytest.approx(twin.confidence, abs=0.01)


@pytest.fixture(scope="module")
def model(demo_model):
    return load_model(demo_model)


@pytest.fixture(scope="module")
def speech(demo):
    """The shortest few, of more than one speaker."""
    corpus = read_corpus(demo / "test", Reading())
    return sorted(corpus, key=lambda each: (len(each.text), each.id))[:3]


@pytest.fixture(scope="module")
def decoder(model, demo):
    words = LmGraph.build(read_arpa(demo / "commands.arpa"), model.lexicon, model.context)

    def make(runtime, isolated=False, cache=None, **settings):
        graph = None if isolated else words
        return DecodingPipeline(
            model, model.lexicon, graph, Decoding(**settings), Reading(), cache, runtime
        )

    return make


@pytest.mark.parametrize(
    "settings",
    [
        {"nbest": 3, "adapt": True, "lattices": True},
        {"isolated": True, "criterion": "posterior"},
        {"isolated": True, "preselect": 8},
    ],
    ids=str,
)
def test_decoding_on_a_gpu_gives_what_the_cpu_gives(settings, decoder, speech, gpu):
    assert_same(*(results(decoder(runtime, **settings), speech) for runtime in (on(gpu), CPU)))


def test_features_that_were_cached_return_to_the_gpu(decoder, speech, gpu, tmp_path):
    first, second = (results(decoder(on(gpu), cache=tmp_path), speech[:2]) for _ in range(2))
    assert first == second and len(list(tmp_path.rglob("*.safetensors"))) == 2


def test_a_long_recording_at_another_rate_is_aligned_as_on_the_cpu(
    model, demo, gpu, tmp_path, monkeypatch
):
    monkeypatch.setattr(extraction, "_PIECE_SECONDS", 3)
    speech = speaker_blocks(read_corpus(demo / "train", Reading()))[0][:4]
    wave = np.concatenate([soundfile.read(each.source)[0] for each in speech])
    soundfile.write(tmp_path / "long.wav", resample_poly(wave, 3, 2), 24000)
    (tmp_path / "long.txt").write_text(" ".join(each.text for each in speech))
    plan = AlignmentPlan(model, model.lexicon, Aligning(window=5), Reading(), None)
    aligner = functools.partial(AlignmentPipeline, plan)
    corpus = read_corpus(tmp_path, Reading())
    found, expected = (results(aligner(runtime), corpus) for runtime in (on(gpu), CPU))
    assert expected[0].duration > 7.5 and not expected[0].mismatch
    assert_same(found, expected)


def test_training_on_a_gpu_gives_the_cpus_model_on_the_host(demo, speech, gpu, tmp_path):
    settings, lexicon = dataclasses.replace(SMALL, rounds=1), read_lexicon(demo / "lexicon.txt")
    # Rounding decides where a pause is cut, and so, in this little speech, its mixture's size.
    plain = dataclasses.replace(CPU, backend="torch")
    found, expected = (
        train_model(speech, lexicon, settings, runtime, Reading(), tmp_path / name)
        for name, runtime in (("gpu", on(gpu)), ("cpu", plain))
    )
    assert found.model.acoustics.emissions.means.is_cpu and not found.failures
    likelihoods = (each.metrics["log_likelihood"] for each in (found, expected))
    assert next(likelihoods) == pytest.approx(next(likelihoods), rel=0.01)


@pytest.fixture
def tiny(tmp_path):
    """Trains a family on two words of four features, which the interpreter gets through quickly."""
    rng, words, utterances = np.random.default_rng(0), ["ab", "ba"] * 6, []
    for i, word in enumerate(words):
        levels = np.repeat([0, *(3 * (-1) ** ord(letter) for letter in word), 0], [3, 6, 6, 3])
        np.save(tmp_path / f"{i}.npy", (levels[:, None] + rng.normal(size=(18, 4))).astype("f4"))
        utterances.append(Utterance(str(i), str(tmp_path / f"{i}.npy"), "AB"[i // 6], word))
    (tmp_path / "lexicon").write_text("ab A B\nba B A\n")

    def train(family, runtime, count=6, **more):
        settings = dataclasses.replace(
            SMALL, family=family, rounds=1, max_duration=8, alphabet=6, **more
        )
        lexicon = None if settings.whole_words else read_lexicon(tmp_path / "lexicon")
        some, work = utterances[:count], tmp_path / "work"
        return train_model(some, lexicon, settings, runtime, Reading(), work).model, some

    return train


def isolated(model, utterances, runtime):
    worker = DecodingPipeline(model, model.lexicon, None, Decoding(), Reading(), None, runtime)
    return results(worker, utterances)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_trains_on_a_gpu_and_decodes_through_triton(family, tiny, gpu):
    model, utterances = tiny(family, on(gpu))
    found, expected = (isolated(model, utterances[:1], x) for x in (on(gpu, backend="triton"), CPU))
    assert_same(found, expected)
    assert found[0].text == "ab"


def test_tied_segments_train_on_a_gpu_without_atomics_and_resume_without_repeating(
    tiny, gpus, monkeypatch
):
    settings = {"segments": 3, "epochs": 0, "adaptive": True, "discriminative": 1}
    for name in ("_add", "_rows", "_unit_scores"):
        monkeypatch.delattr(aligned, name)  # the host's loops
    monkeypatch.setattr(mllt, "_LEAST_MLLT_FRAMES", 1)
    model, utterances = tiny("stm", on("cuda:1"), 12, **settings)
    assert model.adapted and model.adapted.durations.is_cpu
    assert not gpus.unordered and gpus.touched == {torch.device("cuda:1")}
    assert [each.text for each in isolated(model, utterances[:4], CPU)] == ["ab", "ba"] * 2

    monkeypatch.delattr(TorchAssigner, "_tiles")
    assert model_hash(tiny("stm", on("cuda:0"), 12, **settings)[0]) == model_hash(model)


def test_a_network_trains_on_a_gpu_and_resumes_without_repeating(tiny, gpus, monkeypatch):
    settings = {"epochs": 50, "width": 8}
    model, _ = tiny("stm", on("cuda:1"), 12, **settings)
    assert all(each.is_cpu for each in (*model.network.parameters(), model.acoustics.durations))
    assert gpus.touched == {torch.device("cuda:1")}
    monkeypatch.delattr(Descent, "run")
    assert model_hash(tiny("stm", on("cuda:0"), 12, **settings)[0]) == model_hash(model)


@pytest.mark.parametrize("adapt", [False, True])
def test_a_network_decodes_on_a_gpu_as_on_the_cpu(demo, speech, gpu, adapt):
    model = load_model(Path(__file__).parent / "fixtures/model-v3")
    words = LmGraph.build(read_arpa(demo / "commands.arpa"), model.lexicon, model.context)
    make = functools.partial(
        DecodingPipeline, model, model.lexicon, words, Decoding(adapt=adapt), Reading(), None
    )
    assert_same(*(results(make(runtime), speech) for runtime in (on(gpu), CPU)))


def test_a_gpu_that_fills_up_changes_no_result(decoder, speech, gpus):
    roomy = results(decoder(on("cuda:1")), speech)
    gpus.capacity = gpus.peak // 2
    assert_same(results(decoder(on("cuda:1")), speech), roomy)
    assert gpus.refusals


@pytest.mark.parametrize("failed", [["search"], ["search", "segment scores"]], ids=" and ".join)
def test_where_tritons_search_fails_the_cpus_takes_over(failed, tiny, gpus):
    model, utterances = tiny(SMALL.family, CPU)
    guard._verdicts[torch.device("cuda:1")] |= dict.fromkeys(failed, "no C compiler")
    assert_same(*(isolated(model, utterances[:1], x) for x in (on("cuda:1", backend="auto"), CPU)))
    assert set(gpus.launches) == (set() if failed[1:] else {"_terms", "_segments"})


def test_forks_read_and_write_beside_the_gpu_and_change_no_line(decoder, speech, gpus, monkeypatch):
    blocks = [[dataclasses.replace(speech[i % 3], id=str(i), end=0.3)] for i in range(9)]
    blocks[4].append(Utterance("lost", "no such file.wav", problem="no such file"))
    expected = list(searching.LineWorker(decoder, on("cuda:1", threads=1))(blocks))
    monkeypatch.setattr(pipeline, "_GPU_ROUND", 5)
    monkeypatch.setattr(extraction, "_READ_TOGETHER", 1)
    monkeypatch.setattr(searching, "_WRITTEN_TOGETHER", 1)
    seen = []
    for module, name in ((extraction, "read_blocks"), (searching, "_encode_line")):
        work = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *given, work=work: seen.append(1) or work(*given))
    found = list(searching.LineWorker(decoder, on("cuda:1"))(blocks))
    assert not seen or sys.platform != "linux"  # a fork's list is its own
    for one, other in zip(
        *(b"".join(each).splitlines() for each in (found, expected)), strict=True
    ):
        one, other = json.loads(one), json.loads(other)
        assert one.pop("score", 0) == pytest.approx(other.pop("score", 0), abs=0.01)
        assert [one.get(key) for key in ("id", "text", "failure")] == [
            other.get(key) for key in ("id", "text", "failure")
        ]


def test_features_stay_on_the_gpu_and_equal_the_cpus(model, speech, gpus):
    generator = torch.Generator().manual_seed(0)
    size = model.prior.shape[1]
    layers = [torch.randn(*n, generator=generator) / 8 for n in ((5 * size + 1, 16), (17, size))]
    deep = dataclasses.replace(model, bottleneck=tuple(layers))

    def frames(runtime):
        machine = Machine(runtime)
        (batch,) = FeatureReader(deep, machine, Reading()).batches(speaker_blocks(speech))
        with machine.exact():
            return all_frames(batch.features), batch.features[1].frames(5, 9)

    found, part = frames(on("cuda:1"))
    assert gpus.downloaded < 0.2 * sum(each.nbytes for each in found)
    expected, _ = frames(CPU)
    torch.testing.assert_close(
        [x.cpu() for x in (*found, part)], [*expected, expected[1][5:9]], atol=5e-3, rtol=0
    )


def test_the_host_waits_for_each_batch_not_for_each_utterance_or_frame(decoder, speech, gpus):
    def waits(copies, end):
        gpus.waits.clear()
        results(engine, [dataclasses.replace(speech[0], id=str(i), end=end) for i in range(copies)])
        return dict(gpus.waits)

    engine = decoder(on("cuda:1"), confidence=False, adapt=True)
    waits(1, 0.2)
    assert waits(2, 0.2) == waits(5, 0.5)
    assert gpus.touched == {torch.device("cuda:1")}


def test_the_image_has_every_extra_that_can_work_in_it():
    root = Path(__file__).parents[1]
    extras = tomllib.loads((root / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    (installed,) = re.findall(r"/opt/segscore\[(.*)\]", (root / "Dockerfile").read_text())
    assert set(installed.split(",")) == set(extras) - {"dev", "kenlm", "slurm"}


def test_with_default_settings_triton_waits_as_often_for_any_batch(
    decoder, speech, gpus, monkeypatch
):
    def waits(copies, end):
        gpus.waits.clear()
        cut = [dataclasses.replace(speech[0], id=str(i), end=end) for i in range(copies)]
        assert all(each.score > -np.inf for each in results(engine, cut))
        return dict(gpus.waits)

    monkeypatch.setattr(workspace.Plan, "window", 2)
    engine = decoder(on("cuda:1", backend="triton"))
    waits(1, 0.05)
    assert waits(1, 0.05) == waits(2, 0.08)
    assert gpus.launches["share_out"] == 3 and gpus.launches["run_frames"] > 3


def test_a_real_utterance_decodes_to_the_same_words_through_triton(shared, gpu, request, tmp_path):
    an4 = shared / "data" / "an4"
    lexicon, training = read_lexicon(an4 / "etc" / "an4.dic"), read_corpus(an4 / "train", Reading())
    model = train_model(training[::8], lexicon, SMALL, CPU, Reading(), tmp_path).model
    few = Lexicon(
        {word: model.lexicon.entries[word] for word in ("YES", "NO", "GO", "STOP", "SIX")}
    )
    words = LmGraph.build(read_arpa(an4 / "etc" / "an4.lm"), few, model.context)
    said = [each for each in read_corpus(an4 / "test", Reading()) if each.id == "an442-mmxg-b"]
    engines = [
        DecodingPipeline(model, few, words, Decoding(), Reading(), None, runtime)
        for runtime in (on(gpu, backend="triton"), CPU)
    ]
    found, expected = (results(engine, said) for engine in engines)
    assert_same(found, expected)
    assert found[0].text == "YES"
    if knobs.runtime.interpret:
        gpus = request.getfixturevalue("gpus")
        assert (gpus.launches["follow"], gpus.launches["share_out"]) == (1, 1)
        # Only the model and the front end's constants are uploaded with a wait, once for a job.
        assert {name.partition(".")[0] for name in gpus.pageable} <= {"_OnDevice", "Spectra"}
