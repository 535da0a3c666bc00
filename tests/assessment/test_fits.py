import dataclasses
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
import soundfile

import segscore
from networks import tiny_network
from segscore.assessment import storage
from segscore.assessment.fitting import _regress
from segscore.formats.store import pack_json

FIXTURES = Path(__file__).parents[1] / "fixtures"
STORED = FIXTURES / "fit-v1"


def test_the_regression_finds_the_least_penalised_cross_entropy():
    optimize = pytest.importorskip("scipy.optimize")
    random = np.random.default_rng(0)
    inputs = np.column_stack([random.normal(size=(200, 3)), np.ones(200)])
    targets = (0.8 + 0.3 * inputs[:, 0] + 0.1 * random.normal(size=200)).clip(0, 1)

    def loss(weights):
        logits = inputs @ weights
        return (np.logaddexp(0, logits) - targets * logits).sum() + 1.5 * (weights[:-1] ** 2).sum()

    expected = optimize.minimize(loss, np.zeros(4)).x
    assert _regress(inputs, targets, 3.0) == pytest.approx(expected, abs=1e-3)


def test_a_users_own_fit_follows_their_scores_and_serves_later_jobs(
    demo_model, lesson, read_rows, tmp_path
):
    made = segscore.assess(demo_model, **lesson, fit="new", out=tmp_path / "fit")
    assert made.metrics["held_out_r"] > 0.8
    assert made.metrics["compared_phones"] == len(read_rows(lesson["scores"]))
    used = segscore.assess(demo_model, **lesson, fit=tmp_path / "fit")
    assert read_rows(used.out / "phones.tsv") == read_rows(made.out / "phones.tsv")
    columns = (read_rows(path) for path in (used.out / "phones.tsv", lesson["scores"]))
    ours, theirs = ([float(row["score"]) for row in rows] for rows in columns)
    assert used.metrics["r"] == pytest.approx(np.corrcoef(ours, theirs)[0, 1], abs=1e-4)


def test_a_fit_remembers_its_encoder_and_refuses_another(demo_model, lesson, say, tmp_path):
    encoder, other = tiny_network(tmp_path / "a"), tiny_network(tmp_path / "b", seed=1)
    made = segscore.assess(demo_model, **lesson, fit="new", encoder=str(encoder))
    assessor = segscore.Assessor(demo_model, lexicon=lesson["lexicon"], fit=made.out)
    assert (assessor.encoder.name, assessor.encoder.layer) == (str(encoder), 2)
    first, vowel, last = assessor.assess(say()).words[3].phones
    assert vowel.score < min(first.score, last.score)
    with pytest.raises(segscore.InputError, match="another encoder's weights"):
        segscore.Assessor(demo_model, fit=made.out, encoder=str(other))
    with pytest.raises(segscore.InputError, match="no fit ships for this model with this encoder"):
        segscore.Assessor(demo_model, encoder=str(encoder))


def test_too_few_scores_are_refused(demo_model, lesson, tmp_path):
    rows = lesson["scores"].read_text().splitlines(keepends=True)
    (tmp_path / "few.tsv").write_text("".join(rows[:30]))
    with pytest.raises(segscore.InputError, match="needs the scores of 100 spoken phones"):
        segscore.assess(demo_model, **lesson | {"scores": tmp_path / "few.tsv"}, fit="new")
    with pytest.raises(segscore.InputError, match="fit=new needs scores="):
        segscore.assess(demo_model, lesson["corpus"], fit="new")


def test_a_stored_fit_opens_and_scores_as_it_did(lesson, say):
    assessor = segscore.Assessor(FIXTURES / "model-v2", lexicon=lesson["lexicon"], fit=STORED)
    expected = json.loads((STORED / "expected.json").read_text())
    scores = [phone.score for phone in assessor.assess(say()).phones]
    assert scores == pytest.approx(expected, abs=0.03)


def test_a_fit_for_another_model_is_refused():
    with pytest.raises(segscore.InputError, match="fit-v1: this fit was made for another model"):
        segscore.Assessor(FIXTURES / "model-v1", fit=STORED)


def test_files_that_are_not_whole_fits_are_refused(tmp_path):
    content, fit = (STORED / storage.FIT).read_bytes(), storage.load_fit(STORED)
    changed = safetensors.numpy.load(content) | {"biases": fit.biases + 1}
    newer = {"header": pack_json({"format": "segscore fit", "format_version": 2})}
    cases = [
        (content[:-9], "damaged"),
        (safetensors.numpy.save(changed), "damaged"),
        (storage.encode_fit(dataclasses.replace(fit, weights=fit.weights[1:])), "damaged"),
        (pickle.dumps(fit), "not a fit"),
        ((FIXTURES / "model-v2/model.safetensors").read_bytes(), "not a fit"),
        (safetensors.numpy.save(newer), "upgrade segscore"),
    ]
    for content, cause in cases:
        (tmp_path / "fit").write_bytes(content)
        with pytest.raises(segscore.InputError, match=cause):
            storage.load_fit(tmp_path / "fit")


def test_the_shipped_fits_are_those_of_the_shipped_model():
    """If this fails, run scripts/make_assessment_fits.py."""
    fits = storage.load_bundled_fits()
    assert {fit.model for fit in fits} == {storage.identify_model(segscore.load_model("english"))}
    assert {fit.encoder and fit.encoder.name for fit in fits} == {None, "openai/whisper-base"}


def test_the_english_model_agrees_with_experts(shared, tmp_path):
    source = shared / "data/speechocean"
    for name in ("wav.scp", "text", "utt2spk"):
        lines = (source / "dev" / name).read_text().splitlines(keepends=True)[::8]
        (tmp_path / name).write_text("".join(lines).replace(" ../", f" {source}/"))
    keys = {"lexicon": source / "lexicon.txt", "scores": source / "dev/scores.tsv"}
    metrics = segscore.assess("english", tmp_path, **keys).metrics
    assert metrics["fitted"] and metrics["r"] > 0.4


def test_the_english_fit_marks_down_one_wrong_phone_of_a_native_speaker(shared):
    corpus = shared / "data/librispeech/dev"
    samples, rate = soundfile.read(corpus / (corpus / "wav.scp").read_text().split()[1])
    text = "chapter ninety nine the law we have sheen how quietly"  # it is "seen"
    found = segscore.Assessor("english").assess(segscore.Audio(samples, rate, text))
    assert [(each.phone, each.heard) for each in found.phones if each.score < 0.75] == [("SH", "S")]
