"""Training on chapters, and from a first model."""

import itertools
import json

import numpy as np
import pytest
import soundfile
import torch

import segscore
from segscore.corpora.layouts import read_corpus
from segscore.errors import InputError
from segscore.kernels.chain_posteriors import Chain, chain_posteriors
from segscore.kernels.segment_scores.aligned import Statistics
from segscore.settings.runtime import Reading
from segscore.training.adaptation import estimate_map
from segscore.training.estimation import make_blank_units

QUICK = {"rounds": 3, "perturb": 0, "discriminative": 0, "adaptive": False, "threads": 1}


@pytest.fixture(scope="module")
def chapters(demo, tmp_path_factory):
    """Three recordings of two voices each. The last opens with speech that its text lacks."""
    folder, said = tmp_path_factory.mktemp("chapters"), read_corpus(demo / "train", Reading())
    for number in range(3):
        own = said[52 * number : 52 * (number + 1)]
        sounds = [soundfile.read(each.source)[0] for each in said[-3:] * (number == 2) + own]
        soundfile.write(folder / f"{number}.wav", np.concatenate(sounds), 16000)
        (folder / f"{number}.txt").write_text(" ".join(each.text for each in own))
    return folder


def test_chapters_teach_what_their_utterances_do(demo, demo_model, chapters, tmp_path):
    model = segscore.train(chapters, demo / "lexicon.txt", out=tmp_path / "out", **QUICK)
    metrics = json.loads((tmp_path / "out/metrics.json").read_text())
    assert metrics["chapters"] == 3 and metrics["utterances"] > 15 and not metrics["failed"]
    assert metrics["chapter_words_used"] > 0.95 * metrics["chapter_words"]
    starts = [
        [
            word.start
            for result in segscore.align(m, demo / "test").results()
            for word in result.words
        ]
        for m in (model, demo_model)
    ]
    assert np.mean(np.abs(np.subtract(*starts)) < 0.05) > 0.9


def test_a_chapter_with_the_wrong_text_is_refused(demo, demo_model, chapters, tmp_path):
    (tmp_path / "wav.scp").write_text(f"a {chapters}/0.wav")
    (tmp_path / "text").write_text("a " + "please stop " * 70)
    with pytest.raises(InputError, match="of the chapters' 140 words were found"):
        segscore.train(tmp_path, init=demo_model)


def test_init_moves_a_model_toward_new_voices(demo, demo_model, tmp_path):
    first = segscore.load_model(demo_model)
    halves = [read_corpus(demo / "test", Reading())[start::2] for start in (0, 1)]
    for name, half in zip("ab", halves, strict=True):
        (tmp_path / name).mkdir()
        for table, field in ("wav.scp", "source"), ("text", "text"), ("utt2spk", "speaker"):
            lines = (f"{each.id} {getattr(each, field)}\n" for each in half)
            (tmp_path / name / table).write_text("".join(lines))
    adapted = segscore.train(tmp_path / "a", init=first)
    assert adapted.unit_names == first.unit_names
    assert adapted.lexicon.entries == first.lexicon.entries
    for adapt, least in (False, 100), (True, 20):  # for each second of speech that it has not heard
        before, after = (segscore.align(m, tmp_path / "b", adapt=adapt) for m in (first, adapted))
        assert after.metrics["score"] > before.metrics["score"] + least


def test_a_chapter_that_is_cut_short_is_listed_as_damaged(demo_model, chapters, tmp_path):
    whole = (chapters / "0.wav").read_bytes()
    (tmp_path / "corpus").mkdir()
    (tmp_path / "corpus/0.wav").write_bytes(whole[: len(whole) * 9 // 10])
    (tmp_path / "corpus/0.txt").write_text((chapters / "0.txt").read_text())
    segscore.train(tmp_path / "corpus", init=demo_model, out=tmp_path / "out", threads=1)
    _, row = (tmp_path / "out/damaged.tsv").read_text().splitlines()
    assert row.startswith("0\t") and "truncated" in row


def test_init_refuses_keys_that_would_have_no_effect(demo, demo_model):
    with pytest.raises(InputError, match="states=3 cannot be used with init="):
        segscore.train(demo / "test", init=demo_model, states=3)


def test_map_estimates_lie_between_the_prior_and_the_examples():
    sums = np.zeros((3, 1, 3))
    sums[1], sums[2] = [10 * 5, 10 * 2, 10], [1e8 * 8, 1e8 * 2, 1e8]  # both of mean 2
    found = estimate_map(
        make_blank_units(3, 1, 1, 8), Statistics(sums, sums[:, 0, 2], np.zeros((3, 8)))
    )
    assert found.emissions.means.flatten().tolist() == pytest.approx([0, 1, 2], abs=1e-4)
    assert found.emissions.variances[[0, 2]].flatten().tolist() == pytest.approx([1, 4], abs=1e-4)
    assert torch.equal(found.log_weights, torch.zeros(3))


def test_chain_posteriors_are_those_of_all_paths():
    random = np.random.default_rng(0)
    steps, emissions = random.dirichlet([1, 1, 1], 5), random.random((6, 3))
    classes, expected = np.array([0, 1, 2, 1, 0]), np.zeros((6, 5))
    for moves in itertools.product(range(3), repeat=5):
        if (states := np.cumsum([0, *moves]))[-1] < 5:
            weight = steps[states[:-1], moves].prod() * emissions[range(6), classes[states]].prod()
            expected[range(6), states] += weight
    expected /= expected.sum(1, keepdims=True)
    chain = Chain(classes, *steps.T.copy())
    shares, likeliest, sure = chain_posteriors(emissions, chain)
    assert shares == pytest.approx(expected @ np.eye(3)[classes])
    assert (likeliest == expected.argmax(1)).all() and sure == pytest.approx(expected.max(1))
    ends = np.array([0, 0, 0.25, 0.75, 0])
    assert chain_posteriors(emissions, chain, ends)[0][-1] == pytest.approx([0, 0.75, 0.25])
