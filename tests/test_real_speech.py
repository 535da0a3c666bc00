"""Accuracy on real corpora, with room only for the spread between seeds.

Another CPU's rounding, or any change to the recipe, moves a result about as another seed does.
"""

import numpy as np
import pytest

import segscore
from segscore.corpora.layouts import read_corpus
from segscore.models.storage import model_bytes
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.training import Training
from segscore.training.recipe import train_model


@pytest.fixture(scope="module")
def an4(shared, tmp_path_factory):
    folder = shared / "data/an4"
    half = read_corpus(folder / "train", Reading())[::2]
    lexicon, settings = segscore.read_lexicon(folder / "etc/an4.dic"), Training(epochs=0, perturb=0)
    work = tmp_path_factory.mktemp("an4")
    return folder, train_model(half, lexicon, settings, Runtime(), Reading(), work).model


# From half of the speech, three seeds give 11.3% to 11.9%, and 7.4% to 8.0% with adaptation.
# Another kind of CPU has moved such a result by two points. pocketsphinx has 16.7% from all of it.
@pytest.mark.parametrize(("adapt", "most"), [(False, 0.14), (True, 0.1)])
def test_the_quick_recipe_decodes_an4_better_than_pocketsphinx(an4, adapt, most):
    folder, model = an4
    run = segscore.decode(model, folder / "test", lm=folder / "etc/an4.lm", adapt=adapt)
    assert run.metrics["reference_words"] == 773 and run.metrics["wer"] < most


def test_digits_are_recognised(shared, tmp_path):
    data = shared / "data"
    lexicon = data / "cmudict/cmudict.dict"
    fifth = read_corpus(data / "fsdd/train", Reading())[::5]
    rows = "".join(f"{each.source}\t{each.speaker}\t{each.text}\n" for each in fifth)
    (manifest := tmp_path / "train.tsv").write_text("path\tspeaker\ttext\n" + rows)
    model = segscore.train(manifest, lexicon, vocabulary="heard", perturb=0, rounds=4)
    run = segscore.decode(model, data / "fsdd/test", isolated=True)
    assert run.metrics["top_1"] > 0.985  # four seeds all give 99.3%


def test_the_english_model_aligns_sentences_where_another_aligner_does(shared):
    corpus, starts = shared / "data/arctic/test", {}
    for line in (corpus / "reference-phones.ctm").read_text().splitlines():
        name, _, start, _, phone = line.split()
        if phone not in ("sil", "pau"):
            starts.setdefault(name, []).append(float(start))
    results = list(segscore.align("english", corpus).results())
    errors = [
        phone.start - start
        for result in results
        if len(result.phones) == len(starts[result.id])
        for phone, start in zip(result.phones, starts[result.id], strict=True)
    ]
    assert len(errors) > 2000
    assert abs(np.median(errors)) < 0.016  # our phones start 13.5 ms after the other aligner's
    assert np.mean(np.abs(errors) < 0.025) > 0.77  # it gives 79.9%
    assert np.mean(np.abs(errors) < 0.05) > 0.96  # it gives 97.0%
    assert not any(result.skipped_words or result.unmatched for result in results)
    assert sum(len(result.flags) for result in results) <= 3  # of about 900 words


def test_the_english_model_is_small_and_has_every_phone():
    model = segscore.load_model("english")
    assert model.phones == segscore.read_lexicon("cmudict").strip_stress().phones
    assert len(model.phones) == 39 and model.unit_counts[2:].min() > 0
    assert sum(map(len, model_bytes(model))) < 10e6
