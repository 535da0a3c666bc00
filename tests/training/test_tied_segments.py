import numpy as np
import pytest

import segscore
from segscore.corpora.layouts import read_corpus
from segscore.models.context import EDGE
from segscore.models.storage import model_hash
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.training import Training
from segscore.training.alignments import Labels, make_table
from segscore.training.recipe import train_model
from segscore.training.tying import Shape, Tying


def train(demo, work, threads=1, **keys):
    lexicon = segscore.read_lexicon(demo / "lexicon.txt")
    (zero,) = lexicon.entries["zero"][:1]
    never = zero._replace(phones=lexicon.entries["seven"][0].phones)
    lexicon = segscore.Lexicon(lexicon.entries | {"zero": (zero, never)})
    settings = Training(**{"rounds": 4, "perturb": 0, "segments": 3, "epochs": 0} | keys)
    utterances = read_corpus(demo / "train", Reading())[::2]
    return train_model(
        utterances, lexicon, settings, Runtime(threads=threads), Reading(), work
    ).model


@pytest.fixture(scope="module")
def model(demo, tmp_path_factory):
    return train(demo, tmp_path_factory.mktemp("work"))


@pytest.mark.parametrize("adapt", [False, True])
def test_a_saved_model_recognises(demo, model, tmp_path, adapt):
    assert not model.network and model.context.across_words and len(model.context.slots) == 3
    segscore.save_model(model, tmp_path)
    assert model_hash(segscore.load_model(tmp_path)) == model_hash(model)
    run = segscore.decode(tmp_path, demo / "test", lm=demo / "commands.arpa", adapt=adapt)
    assert run.metrics["wer"] < 0.1


@pytest.mark.parametrize("adapt", [False, True])
def test_its_boundaries_are_those_of_whole_phones(demo, model, demo_model, adapt):
    starts = [
        [
            word.start
            for result in segscore.align(each, demo / "test", adapt=adapt).results()
            for word in result.words
        ]
        for each in (model, demo_model)
    ]
    assert np.mean(np.abs(np.subtract(*starts)) < 0.045) > 0.9


def test_a_pronunciation_that_is_never_heard_becomes_unlikely(model):
    heard, never = model.lexicon.entries["zero"]
    assert heard.weight == 0 and never.weight < -2


def test_threads_and_a_second_run_change_nothing(demo, model, tmp_path):
    assert model_hash(train(demo, tmp_path, threads=2)) == model_hash(model)
    written = sorted(tmp_path.iterdir(), key=lambda path: path.stat().st_mtime_ns)
    for path in written[-len(written) // 3 :]:
        path.unlink()
    assert model_hash(train(demo, tmp_path)) == model_hash(model)


def test_two_segments_recognise_after_mmi(demo, tmp_path):
    model = train(demo, tmp_path, segments=2, adaptive=False, discriminative=1)
    assert not model.network and len(model.mllt) == 3 * 39 + 1
    assert (
        segscore.decode(model, demo / "test", grammar=demo / "commands.gram").metrics["wer"] < 0.1
    )


def test_training_and_the_graph_choose_the_same_unit_in_every_context():
    # The words "a b" and "a" run on, and after a pause comes "b".
    phones = [(0, 0, 4, -1, 1), (1, 4, 4, 0, -1), (0, 8, 4, -1, -1), (1, 20, 1, -1, -1)]
    spoken = [
        (EDGE, "a", "b", "B"),
        ("a", "b", "a", "E"),
        ("b", "a", EDGE, "S"),
        (EDGE, "b", EDGE, "S"),
    ]
    labels = Labels(make_table([], 3), make_table(phones, 5), make_table([], 3), np.zeros(1))
    contexts = np.indices((4, 3, 3, 4)).reshape(4, -1)  # a leaf for each
    masks = (
        np.eye(n, dtype=bool)[column] for n, column in zip((3, 3, 4), contexts[1:], strict=True)
    )
    tying = Tying(shape := Shape(2, across_words=True), contexts[0], *masks)
    context = tying.make_context(["a", "b"])
    units = [step.network[0][2] for each in spoken for step in context.in_context(*each)]
    segments = tying.tie(shape.cut(labels)).segments
    assert segments[:, 0].tolist() == units and len(set(units)) == 8
    assert segments[:, 1:].tolist() == [[t, 2] for t in range(0, 12, 2)] + [[20, 1]] * 2
