import numpy as np
import pytest

import segscore
from segscore import InputError, load_distances, word_classes, word_distances
from segscore.corpora.layouts import read_corpus
from segscore.decoding.speakers import FeatureReader
from segscore.decoding.word_scores import WordScorer
from segscore.features.blocks import speaker_blocks
from segscore.kernels.machine import Machine
from segscore.settings.runtime import Reading, Runtime


@pytest.fixture(scope="module")
def corpus(demo, demo_model, tmp_path_factory):
    """Words cut from the test sentences, a whole sentence, a click and a missing file."""
    folder = tmp_path_factory.mktemp("words")
    said = list(segscore.align(demo_model, demo / "test", threads=1).results())[:6]
    cuts = [(r.id, w.start, w.start + w.duration, w.symbol) for r in said for w in r.words]
    word = cuts[0][3]
    cuts += [(said[0].id, 0, 1, said[0].text), (said[0].id, 0, 0.03, word), ("gone", 0, 1, word)]
    paths = {u.id: u.source for u in read_corpus(demo / "test", Reading())} | {"gone": "gone.wav"}
    files = {
        "wav.scp": [f"{name} {paths[name]}" for name in {cut[0] for cut in cuts}],
        "segments": [f"{i:02} {name} {a:.2f} {b:.2f}" for i, (name, a, b, _) in enumerate(cuts)],
        "text": [f"{i:02} {cut[3]}" for i, cut in enumerate(cuts)],
        "utt2spk": [f"{i:02} {i % 2}" for i in range(len(cuts))],
    }
    for name, lines in files.items():
        (folder / name).write_text("\n".join(lines) + "\n")
    return folder


@pytest.fixture(scope="module")
def run(demo_model, corpus):
    return word_distances(demo_model, corpus=corpus, threads=1)


def test_acoustic_distance_is_equation_6(run, demo_model, corpus):
    model, found = segscore.load_model(demo_model), load_distances(run)
    single = [u for u in read_corpus(corpus, Reading()) if " " not in u.text]
    machine = Machine(Runtime())
    (batch,) = FeatureReader(model, machine, Reading()).batches(speaker_blocks(single))
    rows = WordScorer(model, model.lexicon, machine).scores(batch.features)
    scored = [(item.utterance, row) for item, row in zip(batch.features, rows, strict=True)]
    assert set(found.queries) == {u.text for u in single} < set(found.words)
    for word, row in zip(found.queries, found.matrix(), strict=True):
        own = found.words.index(word)
        each = [s.astype(float) for u, s in scored if u.text == word and s[own] > -np.inf]
        for other, distance in enumerate(row):
            fitting = [scores for scores in each if scores[other] > -np.inf]
            means = np.mean(fitting, 0)[[own, other]] if fitting else (0, np.inf)
            assert distance == pytest.approx(abs(means[0] - means[1]), abs=1e-2)
        assert row[own] == 0


def test_recordings_that_cannot_be_used_are_listed(run):
    sentence, click, missing = run.failures().values()
    assert "needs one" in sentence and "short" in click and "gone.wav" in missing
    assert run.status == 3


def test_both_directions_and_classes_take_only_recorded_words(run, demo_model, corpus):
    directed = load_distances(run)
    square = directed.matrix()[:, [directed.words.index(word) for word in directed.queries]]
    both = load_distances(word_distances(demo_model, corpus=corpus, symmetric=True, threads=1))
    assert both.words == both.queries == directed.queries
    assert np.array_equal(both.matrix(), (square + square.T) / 2)
    routes = word_classes(run, overlap=1), word_classes(model=demo_model, corpus=corpus, overlap=1)
    assert len({(route.out / "classes.tsv").read_text() for route in routes}) == 1
    assert routes[0].metrics["words"] == len(directed.queries)


def test_acoustic_neighbours_come_from_the_same_matrix(run, demo_model, corpus):
    listed, whole = word_distances(demo_model, corpus=corpus, top=1, threads=1), load_distances(run)
    expected = [whole.words[column] for column in np.argsort(whole.matrix())[:, 1]]
    assert [near for _, near, _ in load_distances(listed).neighbours()] == expected
    with pytest.raises(InputError, match="acoustic classes need the whole matrix"):
        word_classes(listed)


def test_a_corpus_of_sentences_is_refused(demo, demo_model, tmp_path):
    (tmp_path / "wav.scp").write_text(f"a {read_corpus(demo / 'test', Reading())[0].source}\n")
    (tmp_path / "text").write_text("a two words\n")
    with pytest.raises(InputError, match=r"no recording is of one usable word.*has 2 words"):
        word_distances(demo_model, corpus=tmp_path)
