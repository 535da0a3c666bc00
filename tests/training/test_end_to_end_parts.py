import io
import itertools
import math

import numpy as np
import pytest
import torch

import segscore
from segscore.features.frame_network import FrameNetwork, NetworkShape
from segscore.models.context import FILLER, SILENCE
from segscore.models.optimisers import Adam, orthogonalise
from segscore.models.segment_model import SegmentModel
from segscore.training.end_to_end import augmentation
from segscore.training.end_to_end.chunks import CHUNK_FRAMES, Stream, join_pauses
from segscore.training.end_to_end.mmi_graphs import HOLD, build_denominator, build_numerator


def test_a_long_pause_loses_its_middle_and_the_filler_its_frames():
    segments = [(5, 0, 4), (SILENCE, 4, 50), (SILENCE, 54, 50), (FILLER, 104, 6), (7, 110, 2)]
    kept, units, lengths = join_pauses(np.array(segments[::-1]))
    assert kept.tolist() == [*range(44), *range(64, 104), 110, 111]
    assert units.tolist() == [5, SILENCE, 7] and lengths.tolist() == [4, 80, 2]
    assert not any(map(len, join_pauses(np.zeros((0, 3), np.int64))))


def test_a_chunk_has_whole_phones_and_their_own_frames():
    random = np.random.default_rng(0)
    units, lengths = 2 + np.arange(500) % 50, random.integers(3, 15, 500)
    segments = np.stack([units, lengths.cumsum() - lengths, lengths], 1)
    stream = Stream([(np.repeat(units, lengths)[:, None], segments)], io.BytesIO())
    chunks = stream.cut_chunks(stream.draw_starts(20, random), random)
    assert chunks.frames.shape == (20, CHUNK_FRAMES, 1)
    inner = (chunks.progress - 0.5).abs() < 0.3
    assert chunks.frames[..., 0][inner].equal(chunks.units[inner].float())
    for heard, said in zip(chunks.units, chunks.sequences, strict=True):
        assert heard.unique_consecutive().tolist() == said.tolist()
    assert chunks.progress[:, 0].max() < 0.25 and chunks.progress[:, -1].min() > 0.75
    assert len({len(each) for each in chunks.sequences}) > 5


def test_the_graphs_sum_the_paths_that_enumeration_finds():
    scores = torch.randn(1, 4, 1, 4, generator=torch.Generator().manual_seed(0)).double()
    pairs, counts = np.array([(0, 2), (2, 3), (2, 0), (3, 2)]), np.array([2, 1, 3, 5])
    starts = {0: 3 / 14, 2: 5 / 14, 3: 6 / 14}
    follows = {(0, 2): 1, (2, 3): 1 / 4, (2, 0): 3 / 4, (3, 2): 1}
    repeats = {(0, 0): 1, (2, 2): math.exp(HOLD), (3, 3): math.exp(HOLD)}
    said = anything = 0.0
    for path in itertools.product(starts, repeat=4):
        sound = scores[0, range(4), 0, path].sum().exp().item()
        steps = list(itertools.pairwise(path))
        anything += (
            sound * starts[path[0]] * math.prod((follows | repeats).get(s, 0) for s in steps)
        )
        if [unit for unit, _ in itertools.groupby(path)] == [0, 2, 3]:
            said += sound * math.prod(repeats.get(s, 1) for s in steps)
    graphs = build_numerator(np.array([0, 2, 3])), build_denominator(pairs, counts, 4)
    found = [segscore.semi_markov_search(scores, g, reduce="logsum").scores.item() for g in graphs]
    assert found == pytest.approx(np.log([said, anything]), abs=1e-5)


@pytest.mark.parametrize("shape", [(24, 40), (40, 24)])
def test_muons_step_is_near_the_matrixs_orthogonal_factor(shape):
    matrix = torch.randn(shape, generator=torch.Generator().manual_seed(0))
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    inner = left.T @ orthogonalise(matrix) @ right.T
    torch.testing.assert_close(inner, inner.diag().diag(), atol=1e-3, rtol=0)
    assert inner.diag().min() > 0.65 and inner.diag().max() < 1.3
    assert not orthogonalise(0 * matrix).any()


def test_adam_moves_weights_as_pytorchs_does():
    gradients = torch.randn(5, 7, generator=torch.Generator().manual_seed(0))
    ours, theirs = torch.ones(7), torch.ones(7)
    adam, oracle = Adam(ours, (0.8, 0.9)), torch.optim.Adam([theirs], 0.1, (0.8, 0.9))
    for done, theirs.grad in enumerate(gradients):
        adam.step(theirs.grad, 0.1, done)
        oracle.step()
    torch.testing.assert_close(ours, theirs)


def test_augmentation_keeps_silence_and_speech_apart(monkeypatch):
    for name in ("_ROOMS", "_NOISES", "_TELEPHONES", "_GATES"):
        monkeypatch.setattr(augmentation, name, 0.6)
    speech = (torch.arange(300) % 150 < 70).expand(32, -1)
    frames = torch.where(speech[..., None], torch.randn(32, 300, 20), -3)
    frames[0, 100:120] = -30  # digital silence
    prior = np.stack([np.linspace(12, 16, 20), np.full(20, 9)])
    changed = augmentation.Augmenter(prior, np.random.default_rng(0))(frames, speech)
    assert changed.isfinite().all() and (changed - frames).abs().mean((1, 2)).min() > 0.2
    assert changed[:, :70].mean((1, 2)).abs().max() < 0.5
    assert changed[:, 130:150].mean() < -1


@pytest.fixture
def model():
    torch.manual_seed(0)
    network = FrameNetwork(NetworkShape(4, outputs=3, width=8))
    model = SegmentModel(network, torch.randn(5, 2, 3, 3), torch.randn(5, 4), np.arange(10, 15))
    model.mixture.data = torch.randn(5, 2)
    return model


def test_the_frames_loss_is_a_cross_entropy_of_gaussians(model, monkeypatch):
    monkeypatch.setattr("segscore.models.segment_model._FILLER_WEIGHT", 0)
    frame = torch.randn(3)
    joint = {}
    for unit, states in ((SILENCE, 1), (2, 3), (3, 3), (4, 3)):
        for q in range(states):
            densities = torch.distributions.Normal(model.means[unit, :, q], 1).log_prob(frame)
            mixed = densities.sum(1).exp() @ model.mixture[unit].softmax(0)
            joint[unit, q] = mixed * (11 + unit) / states
    found = model.compute_frame_loss(frame[None], torch.tensor([3]), torch.tensor([0.7]))
    torch.testing.assert_close(found, -(joint[3, 2] / sum(joint.values())).log())


def test_exported_units_score_steps_as_training_did(model):
    features = torch.randn(1, 30, 3)
    units = model.export_units()
    stored = segscore.Trajectories(
        units.emissions,
        units.counts,
        units.log_weights,
        10 * units.durations[:, 2::3],
        3 * units.state_weights,
        units.states,
    )
    found = segscore.segment_scores(features.view(1, 10, 3, 3).mean(2), stored)[..., 2:]
    expected = model(features).detach()[..., 2:]
    torch.testing.assert_close(found, 10 * expected, atol=1e-2, rtol=1e-4)
    again = SegmentModel.from_units(model.network, units, np.ones(5))
    torch.testing.assert_close(again(features)[..., 2:], expected)
