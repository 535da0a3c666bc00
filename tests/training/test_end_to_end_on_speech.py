"""The recipe with a network, on as little real speech as shows that it learns."""

import torch

import segscore
from segscore.corpora.layouts import read_corpus
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.training import Training
from segscore.training.recipe import train_model


def test_the_english_network_learns_an4_from_a_quarter_of_an_hour(shared, tmp_path):
    an4 = shared / "data/an4"
    third = read_corpus(an4 / "train", Reading())[::3]
    lexicon = segscore.read_lexicon(an4 / "etc/an4.dic")
    settings = Training(rounds=4, epochs=8, perturb=0)
    model = train_model(third, lexicon, settings, Runtime(), Reading(), tmp_path).model
    assert model.network and model.context.across_words
    first, last = (
        m.network.entry.weight.flatten() for m in (segscore.load_model("english"), model)
    )
    assert 0.7 < torch.cosine_similarity(first, last, 0) < 1
    metrics = segscore.decode(model, an4 / "test", lm=an4 / "etc/an4.lm").metrics
    assert metrics["reference_words"] == 773 and metrics["wer"] < 0.09
