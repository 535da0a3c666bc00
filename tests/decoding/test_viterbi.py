import pytest
import torch

import segscore
from segscore.decoding.parses import read_path
from segscore.decoding.viterbi import Task, Viterbi
from segscore.graphs.compiler import Compiler
from segscore.graphs.words import transcript_graph
from segscore.kernels.machine import Machine
from segscore.settings.runtime import Runtime


@pytest.mark.parametrize("stride", [1, 2])
def test_a_drawn_out_phone_breaks_no_path(demo_model, stride):
    """The frames are the model's own means, with the middle of the vowel held for two seconds."""
    model, parts = segscore.load_model(demo_model), []
    for phone in ("G", "OW"):
        means = model.acoustics.emissions.means[
            model.acoustics.first[model.unit_names.index(phone)]
        ]
        parts.append(means.repeat_interleave(torch.tensor([2, 2, 200 if parts else 2, 2, 2]), 0))
    graph = Compiler(model.context, model.lexicon).compile(transcript_graph(["go"]))
    viterbi = Viterbi(model, Machine(Runtime(device="cpu")), stride=stride)
    (path,) = viterbi.paths([Task(torch.cat(parts), graph)], 300)
    stop, vowel = read_path(path, graph).words[0].phones
    assert abs(stop.end - 10) <= 2 and abs(vowel.end - 218) <= 2
