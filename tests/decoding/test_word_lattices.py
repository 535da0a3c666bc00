"""Acoustic and LM scores apart, in N-best lists and in lattices, and Kaldi's tools on those."""

import json
import math
import shutil
import subprocess

import numpy as np
import pytest
import soundfile

import segscore
from ctc_scores import LETTERS, spikes
from lattice_paths import list_paths
from segscore import Audio, InputError, Recognizer, Scores
from segscore.lm.arpa import read_arpa

WEIGHTS = {"lm_weight": 12, "insertion_penalty": 3}
needs_kaldi = pytest.mark.skipif(
    not shutil.which("lattice-best-path"), reason="needs Kaldi's lattice tools on the PATH"
)


@pytest.fixture(scope="module")
def said(demo):
    """Utterances in enough noise for their words to be in doubt."""
    lines = [line.split(" ", 1) for line in (demo / "test/text").read_text().splitlines()[::6]]
    draw, noisy = np.random.default_rng(0), []
    for name, text in lines:
        samples, rate = soundfile.read(demo / f"test/audio/{name}.ogg")
        samples = samples + draw.normal(0, 0.3 * samples.std(), len(samples))
        noisy.append(Audio(samples, rate, text, id=name))
    return noisy


@pytest.fixture(scope="module")
def keys(demo):
    return {"lm": demo / "commands.arpa", **WEIGHTS}


@pytest.fixture(scope="module")
def run(demo_model, said, keys, tmp_path_factory):
    """Of those utterances, of one that is searched in pieces, and of one with no speech."""
    corpus = tmp_path_factory.mktemp("corpus")
    for audio in said:
        soundfile.write(corpus / f"{audio.id}.wav", audio.samples, audio.rate)
    hiss = np.random.default_rng(0).normal(0, 0.001, 16000 * 20)
    long = np.concatenate([hiss, said[0].samples, hiss, said[1].samples, hiss[:80000]])
    soundfile.write(corpus / "long one.wav", long, 16000)
    soundfile.write(corpus / "hiss.wav", hiss[:48000], 16000)
    return segscore.decode(demo_model, corpus, lattices=True, nbest=3, **keys)


def call_kaldi(run, tool, *arguments):
    """Return the fields of each line that a tool prints for the run's lattices."""
    line = [tool, *arguments[:-1], "ark:gunzip -c lat.1.gz|", arguments[-1]]
    done = subprocess.run(line, cwd=run.out, capture_output=True, text=True, check=True)
    return [each.split() for each in done.stdout.splitlines()]


def read_best_paths(run, *options):
    words = [line.split()[0] for line in (run.out / "words.txt").read_text().splitlines()]
    rows = call_kaldi(run, "lattice-best-path", *options, "ark,t:-")
    return {name: " ".join(words[int(number)] for number in rest) for name, *rest in rows}


@pytest.mark.parametrize("composed", [False, True])
def test_lm_scores_are_the_arpa_files(demo, demo_model, said, keys, composed, monkeypatch):
    if composed:
        monkeypatch.setattr("segscore.decoding.decoder._MOST_EXPANDED", 0)
    lm = read_arpa(keys["lm"])
    recognizer = Recognizer(demo_model, lexicon=demo / "lexicon.txt", nbest=5, **keys)
    for result in recognizer.decode(said):
        for each in result.nbest:
            words = ["<s>", *each.words, "</s>"]
            expected = sum(lm.log_probability(words[:end]) for end in range(2, len(words) + 1))
            assert each.lm_score == pytest.approx(expected, abs=0.01)
            total = each.acoustic_score + 12 * each.lm_score - 3 * len(each.words)
            assert total == pytest.approx(each.score, abs=0.01)


def test_a_grammars_weights_are_its_lm_scores(demo, demo_model, said, tmp_path):
    (grammar := tmp_path / "gram").write_text(
        "#JSGF V1.0; grammar g; public <s> = /1/ call zero seven nine | /3/ turn left;"
    )
    keys = {"lexicon": demo / "lexicon.txt", "grammar": grammar, "nbest": 2}
    light, heavy = (
        Recognizer(demo_model, **keys, lm_weight=w, insertion_penalty=w).decode(said[0]).nbest
        for w in (1, 20)
    )
    assert [each.lm_score for each in heavy] == pytest.approx(np.log([0.25, 0.75]), abs=0.01)
    expected = [each.acoustic_score for each in light]
    assert [each.acoustic_score for each in heavy] == pytest.approx(expected, abs=0.05)


def test_a_lattice_has_the_best_sentences_with_their_scores(demo_model, said, keys):
    recognizer = Recognizer(demo_model, nbest=4, lattices=True, **keys)
    rivals = 0
    for result in recognizer.decode(said):
        paths = list_paths(result.lattice, **WEIGHTS)
        for each in result.nbest:
            if each.score > result.score - 50:
                scores = each.score, each.acoustic_score, each.lm_score
                assert max(paths[each.words]) == pytest.approx(scores, abs=0.05)
                rivals += 1
    assert rivals > len(said)


def test_a_word_that_is_spelt_out_is_one_link(tmp_path):
    (text := tmp_path / "text").write_text("the cat sat\n")
    scores = Scores(spikes([*"..t.h.e|.z.", "o/a", *".p|.s.a.t.."]))
    for language in ({}, {"lm_text": text}):
        result = Recognizer(tokens=LETTERS, lattices=True, **language).decode(scores)
        paths = list_paths(result.lattice, 0.4, 0)
        assert max(paths["the", "zop", "sat"])[0] == pytest.approx(result.score, abs=0.01)
        assert max(paths["the", "zap", "sat"])[0] == pytest.approx(result.score - 1, abs=0.01)
        assert result.lattice.times[-1] == pytest.approx(result.duration)


def test_lattices_stay_out_of_the_results(run):
    records = [json.loads(line) for line in (run.out / "results.jsonl").read_text().splitlines()]
    assert all("lattice" not in record and "phones" in record for record in records)
    (long,) = (record for record in records if record["id"].startswith("long"))
    best = long["nbest"][0]
    total = best["acoustic_score"] + 12 * best["lm_score"] - 3 * len(long["words"])
    assert total == pytest.approx(long["score"], abs=0.05)


def test_isolated_words_have_no_lattices(demo_model):
    with pytest.raises(InputError, match="nbest="):
        Recognizer(demo_model, isolated=True, lattices=True)


@needs_kaldi
def test_kaldi_finds_our_best_paths_and_their_times(run):
    results = {result.id.replace(" ", "_"): result for result in run.results()}
    found = read_best_paths(run, "--lm-scale=12")
    assert found == {name: result.text for name, result in results.items()}
    best = "ark:| nbest-to-ctm ark:- -"
    rows = call_kaldi(run, "lattice-1best", "--lm-scale=12", best)
    starts = [word.start for result in results.values() for word in result.words]
    assert [float(row[2]) for row in rows] == pytest.approx(starts, abs=0.02)


@needs_kaldi
def test_scaling_the_lm_in_kaldi_gives_the_words_of_that_lm_weight(run, demo_model, said, keys):
    before, changed = read_best_paths(run, "--lm-scale=12"), 0
    for weight in (5, 20):
        found = read_best_paths(run, f"--lm-scale={weight}")
        recognizer = Recognizer(demo_model, **keys | {"lm_weight": weight, "beam": math.inf})
        for result in recognizer.decode(said):
            assert found[result.id] == result.text
            changed += result.text != before[result.id]
    assert changed
