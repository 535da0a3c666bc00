import json

import numpy as np
import pytest
import soundfile

import invented_speech as speech
import segscore
from segscore.commands import discover
from segscore.commands.discover import summary
from segscore.corpora.layouts import read_corpus
from segscore.discovery import phones, recipe, samples, subphones
from segscore.kernels.machine import Machine
from segscore.models.storage import model_bytes, model_from_bytes
from segscore.runtime.options.config import configure
from segscore.settings.discovery import Discovery
from segscore.settings.runtime import Reading, Runtime
from segscore.training import feature_store
from segscore.training.trainer import Trainer

WORDS = list(speech.SPELLINGS)


def discovered(corpus, work, runtime=None, **settings):
    utterances = corpus if isinstance(corpus, list) else read_corpus(corpus, Reading())
    runtime = runtime or Runtime(threads=1, device="cpu")
    settings = Discovery(deltas=0, **settings)
    return recipe.discover_model(utterances, settings, runtime, Reading(), work)


def spelt_apart(model):
    ways = [way.phones for own in model.lexicon.entries.values() for way in own]
    return len(set(ways)) == len(ways)


def transcriptions(model):
    return {word: own.phones for word, (own,) in model.lexicon.entries.items()}


@pytest.fixture
def hasty(monkeypatch):
    """Searches with few candidates."""
    monkeypatch.setattr(subphones, "_MEAN_FRAMES", (6.0,))
    monkeypatch.setattr(subphones, "_SLOPE_WEIGHTS", (1.0,))
    monkeypatch.setattr(phones, "_UNITS_IN_A_PHONE", (1.5,))
    monkeypatch.setattr(phones, "_SIZES", 2)


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("discovery")
    speech.corpus(folder / "train", WORDS * 12)
    speech.corpus(folder / "test", WORDS * 4, seed=1)
    segscore.discover(folder / "train", out=folder / "model", deltas=0, threads=1)
    return folder


def test_words_get_distinct_transcriptions_that_share_phonemes_where_they_sound_alike(data):
    found = transcriptions(segscore.load_model(data / "model"))
    assert set(found) == set(WORDS)
    assert len(set(found.values())) == len(WORDS)
    assert set(found["bad"]) & set(found["bid"])
    assert set(found["sulu"]) - set(found["bad"])


def test_the_run_holds_the_lexicon_and_what_each_level_found(data):
    model = segscore.load_model(data / "model")
    assert segscore.read_lexicon(data / "model" / "lexicon.txt") == model.lexicon
    metrics = json.loads((data / "model" / "metrics.json").read_text())
    assert metrics["level_2"]["phones"] >= metrics["level_3"]["phonemes"] == len(model.phones)
    assert f"{len(model.phones)} phonemes" in summary(metrics)


@pytest.mark.parametrize("more", [{}, {"preselect": 3}, {"adapt": True}])
def test_new_recordings_are_recognised(data, more):
    lexicon = data / "model" / "lexicon.txt"
    run = segscore.decode(data / "model", data / "test", lexicon=lexicon, isolated=True, **more)
    assert run.metrics["top_1"] == 1


def test_sentences_are_aligned_where_their_words_were_said(data, tmp_path):
    corpus, (starts,) = speech.corpus(tmp_path / "test", ["sulu ali bad bid"], seed=3)
    run = segscore.align(data / "model", corpus)
    found = [float(line.split()[2]) for line in (run.out / "words.ctm").read_text().splitlines()]
    # Ready-made features have no energy, so a word may keep the pause that it was learnt with.
    assert 100 * np.array(found) == pytest.approx(starts, abs=12)


@pytest.mark.parametrize("method", ["phonemic", "acoustic"])
def test_words_that_differ_in_one_sound_are_nearest(data, method):
    more = {"corpus": data / "test"} if method == "acoustic" else {}
    run = segscore.word_distances(data / "model", method=method, **more)
    distances = segscore.load_distances(run)
    row = distances.matrix()[distances.queries.index("bid")]
    assert 0 < row[distances.words.index("bad")] < row[distances.words.index("sulu")]


def test_new_words_are_spelt_from_one_recording_each(data, tmp_path):
    new = {"dub": "d u b", "lisa": "l i s a", "sal": "s a l"}
    spellings = speech.SPELLINGS | new
    once, _ = speech.corpus(tmp_path / "once", [*new, "bad", "dub lisa"], spellings=spellings)
    run = discover.run(configure("discover", corpus=once, model=data / "model", out=tmp_path / "m"))
    assert "spelt 3 new words" in summary(run.metrics)
    assert "said alone" in run.failures()["u004"]
    old, model = (segscore.load_model(each) for each in (data / "model", run.out))
    assert model.lexicon.entries.items() > old.lexicon.entries.items()
    assert model.lexicon.entries.keys() == spellings.keys() and spelt_apart(model)
    assert len(model.lexicon.entries["lisa"]) > 1
    assert segscore.read_lexicon(run.out / "lexicon.txt") == model.lexicon
    test, _ = speech.corpus(tmp_path / "test", list(spellings) * 4, seed=1, spellings=spellings)
    assert segscore.decode(model, test, isolated=True).metrics["top_1"] > 0.9


def test_two_new_words_that_sound_alike_are_spelt_apart(data, tmp_path):
    frames, _ = speech.speak(["sulu"], np.random.default_rng(0))
    once = speech.write_corpus(tmp_path / "once", [("zulu", frames), ("soulou", frames)])
    model = segscore.discover(once, model=data / "model")
    assert len(model.lexicon.entries) == len(WORDS) + 2 and spelt_apart(model)


def test_new_words_need_a_discovered_model_that_lacks_them(data, demo_model):
    for keys, cause in [
        ({"model": data / "model"}, "one word that the model lacks"),
        ({"model": data / "model", "phonemes": 9}, "phonemes= cannot be used with model="),
        ({"model": demo_model}, "one that discover made"),
    ]:
        with pytest.raises(segscore.InputError, match=cause):
            segscore.discover(data / "test", **keys)


def test_feedback_makes_level_one_heed_the_features_that_part_words(tmp_path, hasty, monkeypatch):
    """Each recording has offsets of its own in four more features, which say nothing."""
    random, spoken = np.random.default_rng(0), []
    for word in WORDS * 5:
        frames, _ = speech.speak([word], random)
        offsets = random.normal(size=4) + 0.05 * random.normal(size=(len(frames), 4))
        spoken.append((word, np.hstack([frames, offsets]).astype(np.float32)))
    corpus = speech.write_corpus(tmp_path / "train", spoken)
    used, label = [], recipe.label_subphones
    monkeypatch.setattr(recipe, "label_subphones", lambda t, s: used.append(s) or label(t, s))
    discovered(corpus, tmp_path / "work", feedback=1, trajectories=1)
    before, after = (np.linalg.norm(each.metric, axis=1)[speech.SIZE + 4 :] for each in used)
    assert (before == 1).all()
    assert after[1 : speech.SIZE].min() > 2 * after[speech.SIZE :].max()


def test_threads_and_an_interruption_change_nothing(data, tmp_path, monkeypatch, hasty):
    monkeypatch.setattr(feature_store, "_BATCH_FRAMES", 400)
    monkeypatch.setattr(samples, "_LEARNT_FROM", 40)
    corpus = [
        type(each)(each.id, each.source, f"s{i % 4}", each.text)
        for i, each in enumerate(read_corpus(data / "train", Reading()))
    ]
    whole = model_bytes(discovered(corpus, tmp_path / "one").model)
    assert len(list((tmp_path / "one" / "all").glob("features-*-*"))) > 2
    two = Runtime(threads=2, device="cpu")
    assert model_bytes(discovered(corpus, tmp_path / "two", two).model) == whole
    written = sorted((tmp_path / "two").glob("*/*"), key=lambda path: path.stat().st_mtime_ns)
    for path in written[len(written) // 3 :]:
        path.unlink()
    assert model_bytes(discovered(corpus, tmp_path / "two").model) == whole


def test_many_words_stay_apart_within_the_bounds(tmp_path, hasty):
    names = [a + b + c for a in "bds" for b in "aiu" for c in "bdls"]
    spellings = {name: " ".join(name) for name in names}
    train, _ = speech.corpus(tmp_path / "train", names * 3, spellings=spellings)
    test, _ = speech.corpus(tmp_path / "test", names, seed=1, spellings=spellings)
    done = discovered(train, tmp_path / "work", phones=24, phonemes=12)
    assert len(set(transcriptions(done.model).values())) == len(names)
    assert done.metrics["level_2"]["phones"] <= 24
    assert len(done.model.phones) <= 12
    assert segscore.decode(done.model, test, isolated=True).metrics["top_1"] >= 0.9


def test_a_bound_too_tight_to_keep_words_apart_gives_way(tmp_path, hasty, caplog):
    spellings = {name: name for name in "abdil"}
    manner = {"spellings": spellings, "frames": (4, 5), "pause": (0, 1)}
    corpus, _ = speech.corpus(tmp_path / "train", list(spellings) * 8, **manner)
    model = discovered(corpus, tmp_path / "work", phones=2, phonemes=2).model
    assert len(set(transcriptions(model).values())) == 5
    assert "could not be kept apart with 2 phonemes" in caplog.text


def test_odd_utterances_are_listed_or_used_but_spoil_nothing(tmp_path, hasty, caplog):
    random = np.random.default_rng(0)
    texts = [*WORDS * 3, "Bad.", "bad sulu", "dab ali"]
    spoken = [(t, speech.speak(t.lower().strip(".").split(), random)[0]) for t in texts]
    some = spoken[0][1]
    spoken += [("bid", some[:1]), ("", some), ("never alone", some), ("bad", 0 * some)]
    spoken += [("endless", np.tile(some, (15, 1)))]
    done = discovered(speech.write_corpus(tmp_path / "train", spoken), tmp_path / "work")
    assert set(done.model.lexicon.entries) == set(WORDS)
    assert [failure.id for failure in done.failures] == ["u018"]
    assert done.metrics["unknown_words"] == 3
    assert "not learnt: never, alone, endless" in caplog.text
    model = model_from_bytes(*model_bytes(done.model), tmp_path)  # which refuses NaN
    test, _ = speech.corpus(tmp_path / "test", WORDS, seed=1)
    assert segscore.decode(model, test, isolated=True).metrics["top_1"] == 1


def test_three_recordings_give_a_model_that_knows_them(tmp_path):
    (corpus := tmp_path / "train").mkdir()
    random, times = np.random.default_rng(0), np.arange(1200) / 8000
    for word, tones in {"up": (300, 900), "down": (900, 300), "high": (2000, 1500)}.items():
        wave = np.concatenate([0 * times, *np.sin(2 * np.pi * np.outer(tones, times)), 0 * times])
        soundfile.write(corpus / f"{word}.wav", wave / 2 + random.normal(0, 1e-3, len(wave)), 8000)
        (corpus / f"{word}.txt").write_text(word)
    model = segscore.discover(corpus, threads=1)
    assert segscore.decode(model, corpus, isolated=True).metrics["top_1"] == 1


@pytest.mark.parametrize(
    ("texts", "frames", "cause"),
    [
        (["bad sulu", "ali bid", ""], 30, "one word to a recording, but 2 of 3"),
        (["bad", "Bad", "bad"], 30, "only one such word"),
        (["bad", "bid", "ali"], 30, "no word comes twice"),
        (["bad", "bid", "bad"], 2, "3 frames to 4 s of speech"),
        (["bad", "bid", "bad"], 500, "3 frames to 4 s of speech"),
    ],
)
def test_a_corpus_with_nothing_to_compare_is_refused(tmp_path, texts, frames, cause):
    features = np.random.default_rng(0).normal(size=(3, frames, speech.SIZE)).astype(np.float32)
    corpus = speech.write_corpus(tmp_path / "train", zip(texts, features, strict=True))
    with pytest.raises(segscore.InputError, match=cause):
        discovered(corpus, tmp_path / "work")


def test_a_gpu_finds_the_subphonetic_units_that_the_cpu_does(tmp_path, hasty, gpu):
    corpus, _ = speech.corpus(tmp_path / "train", ["bad", "ali"] * 2, frames=(3, 5), pause=(1, 2))
    utterances, settings, found = read_corpus(corpus, Reading()), Discovery(deltas=0), []
    for device in (str(gpu), "cpu"):
        machine = Machine(Runtime(device=device, backend="torch", threads=1))
        with machine.exact():
            trainer = Trainer(utterances, None, settings, machine, Reading(), tmp_path / device)
            found.append(
                subphones.find_subphones(trainer, samples.choose_judges(trainer), settings)
            )
    assert found[0].confusion == found[1].confusion
    np.testing.assert_allclose(found[0].centres, found[1].centres, atol=1e-4)


def test_spoken_digits_are_learnt_from_a_ninth_of_their_recordings(shared, tmp_path, hasty):
    utterances = read_corpus(shared / "data/fsdd/train", Reading())
    model = recipe.discover_model(
        utterances[::9], Discovery(), Runtime(threads=1), Reading(), tmp_path
    ).model
    assert len(set(transcriptions(model).values())) == 10
    run = segscore.decode(model, shared / "data/fsdd/test", isolated=True)
    assert run.metrics["top_1"] > 0.94  # four seeds give 95.3% to 98.0%
