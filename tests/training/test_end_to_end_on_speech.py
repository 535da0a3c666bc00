"""The recipe for large corpora, on as little real speech as shows that its network learns."""

import segscore
from segscore.corpora.layouts import read_corpus
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.training import Training
from segscore.training.recipe import train_model


def test_a_small_network_recognises_an4(shared, tmp_path):
    an4 = shared / "data/an4"
    half = read_corpus(an4 / "train", Reading())[::2]
    lexicon = segscore.read_lexicon(an4 / "etc/an4.dic")
    settings = Training(rounds=4, epochs=10, width=48, perturb=0)
    model = train_model(half, lexicon, settings, Runtime(), Reading(), tmp_path).model
    assert model.network and model.context.across_words
    metrics = segscore.decode(model, an4 / "test", lm=an4 / "etc/an4.lm").metrics
    # So small a network and so few updates give 18%.
    assert metrics["reference_words"] == 773 and metrics["wer"] < 0.25
