import dataclasses

import numpy as np
import pytest
import soundfile

import segscore


@pytest.fixture(scope="module")
def decoded(demo, demo_model):
    return segscore.decode(demo_model, demo / "test", lm=demo / "commands.arpa", nbest=5)


def texts(run):
    return [result.text for result in run.results()]


def test_unheard_voices_are_mostly_recognised(decoded):
    assert decoded.metrics["wer"] < 0.015  # four seeds give 0 or 0.5%


def test_the_best_of_n_is_the_best_path_and_the_rest_differ(decoded):
    for result in decoded.results():
        assert len({hypothesis.words for hypothesis in result.nbest}) == 5
        assert " ".join(result.nbest[0].words) == result.text
        scores = [hypothesis.score for hypothesis in result.nbest]
        assert scores == sorted(scores, reverse=True)
        assert scores[0] == pytest.approx(result.score, abs=0.02)


@pytest.mark.parametrize("keys", [{"threads": 1}, {"threads": 3, "memory_mb": 1}])
def test_threads_and_memory_change_no_result(demo, demo_model, decoded, keys):
    run = segscore.decode(demo_model, demo / "test", lm=demo / "commands.arpa", nbest=5, **keys)
    assert list(run.results()) == list(decoded.results())


def test_batch_size_and_order_change_no_result(demo, demo_model, tmp_path):
    lines = (demo / "test/wav.scp").read_text().replace(" ", f" {demo}/test/").splitlines()[:4]
    found = []
    for order, keys in ((1, {}), (-1, {"batch_size": 1}), (1, {"batch_size": 3})):
        (tmp_path / "wav.scp").write_text("\n".join(lines[::order]))
        backend = "torch" if keys else "numba"
        run = segscore.decode(
            demo_model, tmp_path, lm=demo / "commands.arpa", backend=backend, device="cpu", **keys
        )
        found.append([[span[:3] for span in result.phones] for result in run.results()])
    assert found[0] == found[1] == found[2]


def test_the_beam_finds_what_exact_search_does(demo, demo_model, decoded):
    exact = segscore.decode(demo_model, demo / "test", lm=demo / "commands.arpa", exact=True)
    assert texts(exact) == texts(decoded)


def test_adaptation_fits_each_voice_better(demo, demo_model, decoded):
    run = segscore.decode(demo_model, demo / "test", lm=demo / "commands.arpa", adapt=True)
    assert run.metrics["wer"] <= decoded.metrics["wer"] + 0.01
    assert sum(r.score for r in run.results()) > sum(r.score for r in decoded.results())


def test_the_posterior_criterion_aligns_like_the_likelihood(demo, demo_model):
    runs = [
        segscore.align(demo_model, demo / "test", criterion=c) for c in ("posterior", "likelihood")
    ]
    starts = [[word.start for r in run.results() for word in r.words] for run in runs]
    assert np.median(np.abs(np.subtract(*starts))) < 0.03
    assert all(result.score <= 0 for result in runs[0].results())


@pytest.mark.parametrize("level", [0, 1e-4])
def test_long_silence_breaks_no_path(demo, demo_model, decoded, tmp_path, level):
    first = next(decoded.results())
    samples, rate = soundfile.read(demo / f"test/audio/{first.id}.ogg")
    pause = np.random.default_rng(0).normal(size=20 * rate) * level
    soundfile.write(tmp_path / "u.wav", np.concatenate([pause, samples, pause]), rate)
    (result,) = segscore.decode(demo_model, tmp_path / "u.wav", lm=demo / "commands.arpa").results()
    assert result.text == first.text
    assert result.words[0].start == pytest.approx(20 + first.words[0].start, abs=0.05)


@pytest.fixture(scope="module")
def cut_words(demo, demo_model, tmp_path_factory):
    """The test split's words, each as an utterance."""
    folder = tmp_path_factory.mktemp("words")
    (folder / "wav.scp").write_text(
        (demo / "test/wav.scp").read_text().replace(" ", f" {demo}/test/")
    )
    aligned = list(segscore.align(demo_model, demo / "test").results())[::3]
    words = [(f"{r.id}-{i}", r, word) for r in aligned for i, word in enumerate(r.words)]
    for name, line in (
        ("segments", lambda r, w: f"{r.id} {w.start - 0.03} {w.start + w.duration + 0.03}"),
        ("text", lambda r, w: w.symbol),
        ("utt2spk", lambda r, w: r.speaker),
    ):
        (folder / name).write_text("".join(f"{key} {line(r, w)}\n" for key, r, w in words))
    return folder


def test_preselection_searches_a_short_list_that_mostly_holds_the_word(demo_model, cut_words):
    full = segscore.decode(demo_model, cut_words, isolated=True)
    short = segscore.decode(demo_model, cut_words, isolated=True, preselect=0.25)
    assert short.metrics["shortlist_size"] == 7
    assert min(full.metrics["top_1"], short.metrics["shortlist_recall"]) > 0.8
    pairs = zip(full.results(), short.results(), strict=True)
    assert np.mean([a.words[0][:3] == b.words[0][:3] for a, b in pairs]) > 0.85


def test_preselection_keeps_the_times_of_a_word_between_pauses(demo, demo_model):
    said = dict(line.split(maxsplit=1) for line in (demo / "train/text").read_text().splitlines())
    file = demo / f"train/audio/{next(name for name in said if said[name] == 'stop')}.ogg"
    runs = (
        segscore.decode(demo_model, file, isolated=True, adapt=True, preselect=n) for n in (0, 9)
    )
    whole, part = (next(run.results()).words[0] for run in runs)
    assert whole.symbol == part.symbol == "stop"
    assert whole.start == pytest.approx(part.start, abs=0.011)


def test_audio_too_short_for_any_word_fails_with_its_reason(demo_model, tmp_path):
    soundfile.write(tmp_path / "u.wav", np.random.default_rng(0).normal(size=480) / 9, 16000)
    run = segscore.decode(demo_model, tmp_path / "u.wav", isolated=True)
    assert "too short" in run.failures()["u"]


def test_speech_outside_the_grammar_has_low_confidence_and_noise_has_no_words(
    demo, demo_model, tmp_path
):
    samples, rate = soundfile.read(demo / "test/audio/f3-00.ogg")
    noise = np.random.default_rng(0).normal(0, 0.01, len(samples))
    soundfile.write(tmp_path / "right.wav", samples, rate)
    soundfile.write(tmp_path / "wrong.wav", samples[::-1], rate)
    soundfile.write(tmp_path / "hiss.wav", noise, rate)
    run = segscore.decode(demo_model, tmp_path, grammar=demo / "commands.gram")
    hiss, right, wrong = run.results()
    assert not hiss.words
    assert max(w.confidence for w in wrong.words) < 0.5 < min(w.confidence for w in right.words)


def test_a_models_own_weights_are_the_defaults_and_keys_outrank_them(demo, demo_model):
    model, audio = segscore.load_model(demo_model), demo / "test/audio/f3-00.ogg"
    own = dataclasses.replace(model.decoding, lm_weight=17.0, insertion_penalty=4.0, beam=222.0)
    tuned = dataclasses.replace(model, decoding=own)

    def score(model, **keys):
        run = segscore.decode(model, audio, lm=demo / "commands.arpa", **keys)
        return next(run.results()).score, (run.out / "config.yaml").read_text()

    found, config = score(tuned)
    assert found == score(model, lm_weight=17, insertion_penalty=4, beam=222)[0] != score(model)[0]
    assert "lm_weight: 17.0" in config and "beam: 222.0" in config
    assert (
        score(tuned, lm_weight=5, insertion_penalty=0)[0]
        == score(model, lm_weight=5, insertion_penalty=0)[0]
    )
