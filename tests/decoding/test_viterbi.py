import dataclasses

import numpy as np
import pytest
import torch

import segscore
from segscore.decoding.parses import read_path
from segscore.decoding.viterbi import Task, Viterbi
from segscore.graphs.compiler import Compiler
from segscore.graphs.words import build_transcript_graph
from segscore.kernels.machine import Machine
from segscore.settings.runtime import Runtime
from segscore.settings.search import Scoring
from segscore.training.estimation import keep_heaviest


@pytest.mark.parametrize("stride", [1, 2])
def test_a_drawn_out_phone_breaks_no_path(demo_model, stride):
    """The frames are the model's own means, with the middle of the vowel held for two seconds."""
    model, parts = segscore.load_model(demo_model), []
    for phone in ("G", "OW"):
        means = model.acoustics.emissions.means[
            model.acoustics.first[model.unit_names.index(phone)]
        ]
        parts.append(means.repeat_interleave(torch.tensor([2, 2, 200 if parts else 2, 2, 2]), 0))
    graph = Compiler(model.context, model.lexicon).compile(build_transcript_graph(["go"]))
    viterbi = Viterbi(model, Machine(Runtime(device="cpu")), stride=stride)
    (path,) = viterbi.paths([Task(torch.cat(parts), graph)], 300)
    stop, vowel = read_path(path, graph).words[0].phones
    assert abs(stop.end - 10) <= 2 and abs(vowel.end - 218) <= 2


@pytest.mark.parametrize("duration", [5, 9, 14])
def test_the_posterior_of_resampled_units_counts_q_points_at_any_length(demo_model, duration):
    """The trajectory paper's p(X, d, s), for a unit of one trajectory."""
    model = segscore.load_model(demo_model)
    bank = dataclasses.replace(keep_heaviest(model.acoustics), sampling="resample")
    bank = dataclasses.replace(bank, log_weights=0 * bank.log_weights)
    model, unit = dataclasses.replace(model, acoustics=bank), model.unit_names.index("OW")
    scoring = Scoring(criterion="posterior", duration_weight=1)
    viterbi = Viterbi(model, Machine(Runtime(device="cpu")), scoring)
    frames = torch.randn(duration, 39, generator=torch.Generator().manual_seed(0))
    joint = viterbi.compute_joint(viterbi.scorer(frames[None], np.array([duration]), 0, 1))

    own = bank.emissions.take(bank.first[unit, None])
    points = frames[[int((q + 0.5) * duration / 5) for q in range(5)]]
    density = torch.distributions.Normal(own.means, own.variances.sqrt()).log_prob(points).sum()
    prior = np.log((model.unit_counts[unit] + 1) / (model.unit_counts + 1).sum())
    expected = density + bank.durations[unit, duration - 1] + prior
    assert joint[0, 0, duration - 1, unit].item() == pytest.approx(expected.item(), rel=1e-4)
