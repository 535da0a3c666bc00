import dataclasses

import numpy as np
import pytest
import torch

import segscore
from segscore.corpora.layouts import read_corpus
from segscore.features.projection import NETWORK_STEP, Projection
from segscore.kernels.machine import Machine
from segscore.models.context import EDGE
from segscore.models.storage import model_hash
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.training import Training
from segscore.training.alignments import Labels, make_table
from segscore.training.descent import Descent, initialise_state
from segscore.training.recipe import train_model
from segscore.training.tying import Shape, Tying


def train(demo, work, threads=1, **keys):
    lexicon = segscore.read_lexicon(demo / "lexicon.txt")
    (zero,) = lexicon.entries["zero"][:1]
    never = zero._replace(phones=lexicon.entries["seven"][0].phones)
    lexicon = segscore.Lexicon(lexicon.entries | {"zero": (zero, never)})
    settings = Training(**{"rounds": 4, "perturb": 0, "segments": 3, "epochs": 2} | keys)
    utterances = read_corpus(demo / "train", Reading())[::2]
    return train_model(
        utterances, lexicon, settings, Runtime(threads=threads), Reading(), work
    ).model


@pytest.fixture(scope="module")
def model(demo, tmp_path_factory):
    return train(demo, tmp_path_factory.mktemp("work"))


@pytest.mark.parametrize("adapt", [False, True])
def test_a_saved_model_with_a_network_recognises(demo, model, tmp_path, adapt):
    assert model.network and model.context.across_words and len(model.context.slots) == 3
    names, states = model.unit_names[2:], model.acoustics.states[2:].tolist()
    assert states == [3 if ".2" in name else 1 for name in names]
    segscore.save_model(model, tmp_path)
    assert model_hash(segscore.load_model(tmp_path)) == model_hash(model)
    run = segscore.decode(tmp_path, demo / "test", lm=demo / "commands.arpa", adapt=adapt)
    assert run.metrics["wer"] < 0.1


def test_tandem_features_serve_short_lists_too(demo, model):
    assert model.tandem
    keys = {"isolated": True, "preselect": 8}
    plain, adapted = (segscore.decode(model, demo / "test", adapt=a, **keys) for a in (False, True))
    pairs = zip(plain.results(), adapted.results(), strict=True)
    assert np.mean([one.text == other.text for one, other in pairs]) > 0.6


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


def test_two_segments_without_a_network_recognise_after_mmi(demo, tmp_path):
    model = train(demo, tmp_path, segments=2, epochs=0, adaptive=False, discriminative=1)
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


def test_gradients_equal_autograd():
    generator = torch.Generator().manual_seed(0)
    descent = Descent(initialise_state([6, 9, 8, 3, 5], generator), Machine(Runtime(threads=1)))
    frames, classes = torch.randn(20, 6, generator=generator), torch.arange(20) % 5
    a, b, c, d = layers = [layer.clone().requires_grad_() for layer in descent.weights]
    hidden = ((frames @ a[:-1] + a[-1]).relu() @ b[:-1] + b[-1]).relu()
    logits = (hidden @ c[:-1] + c[-1]) @ d[:-1] + d[-1]
    torch.nn.functional.cross_entropy(logits, classes, reduction="sum").backward()
    torch.testing.assert_close(
        descent.compute_gradients(frames, classes)[0], [x.grad for x in layers]
    )


@pytest.mark.parametrize("hidden", [False, True])
def test_any_stretch_of_spliced_frames_is_that_of_the_whole(hidden):
    generator, step = torch.Generator().manual_seed(0), NETWORK_STEP if hidden else 1
    raw, first, last = (torch.randn(*n, generator=generator) for n in ((1100, 2), (7, 4), (5, 3)))
    cmvn = np.array([[2.0, 0], [0, 0.5], [1, -1]])
    padded = np.pad(raw.numpy() @ cmvn[:2] + cmvn[2], ((step, step), (0, 0)), "edge")
    wide = torch.tensor(np.hstack([padded[i * step :][:1100] for i in range(3)])).float()
    expected = wide @ first[:-1] + first[-1]
    expected = expected.relu() @ last[:-1] + last[-1] if hidden else expected
    projection = Projection((first, last)[: 1 + hidden]).after(cmvn)
    for start, stop in ((0, None), (1, 5), (1090, 2000), (7, 7)):
        torch.testing.assert_close(
            projection(raw, start, stop), expected[start:stop], atol=1e-4, rtol=0
        )


def test_a_network_whose_layers_do_not_fit_is_refused(model, tmp_path):
    first, *others = model.network
    segscore.save_model(dataclasses.replace(model, network=(first[:, 1:], *others)), tmp_path)
    with pytest.raises(segscore.InputError, match="projection does not turn"):
        segscore.load_model(tmp_path)
