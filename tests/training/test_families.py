"""What every family promises, whatever its units are."""

import shutil

import numpy as np
import pytest
import torch

import invented_speech as speech
import segscore
from segscore.alignment.aligner import AlignmentPipeline, AlignmentPlan
from segscore.corpora.layouts import read_corpus
from segscore.features.blocks import speaker_blocks
from segscore.lexicons.lexicon import read_lexicon
from segscore.models.storage import model_bytes, model_from_bytes
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.search import Aligning
from segscore.settings.training import Training
from segscore.training import feature_store
from segscore.training.recipe import train_model

KINDS = {
    "microphoneme": {"family": "microphoneme", "alphabet": 24},
    "microphoneme-diphones": {"family": "microphoneme", "alphabet": 24, "diphones": True},
    "discrete": {"family": "discrete", "alphabet": 32},
    "diphone": {"family": "diphone", "triphones": "l"},
    "word": {"family": "word"},
}
WORDS = list(speech.SPELLINGS)
SENTENCES = ["bad sulu", "bid ali dab", "dab dab", "sulu ali bad bid"]


def trained(kind, corpus, work, threads=1, lexicon=None, runtime=None, **more):
    settings = Training(**{"rounds": 4, "deltas": 0, "trajectories": 2, **KINDS[kind], **more})
    lexicon = lexicon or (None if settings.whole_words else speech.lexicon())
    utterances = read_corpus(corpus, Reading()) if not isinstance(corpus, list) else corpus
    runtime = runtime or Runtime(threads=threads, device="cpu", progress=False)
    return train_model(utterances, lexicon, settings, runtime, Reading(), work)


def aligned(model, utterances, runtime=None):
    plan = AlignmentPlan(model, model.lexicon, Aligning(), Reading(), None)
    aligner = AlignmentPipeline(plan, runtime or Runtime(threads=1))
    return [
        result for block in aligner.compute_results(speaker_blocks(utterances)) for result in block
    ]


@pytest.fixture(scope="module", params=KINDS)
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    folder = tmp_path_factory.mktemp("invented")
    speech.corpus(folder / "train", WORDS * 8 + SENTENCES * 3)
    speech.corpus(folder / "words", WORDS * 2, seed=1)
    return folder


@pytest.fixture(scope="module")
def model(kind, data, tmp_path_factory):
    """As it is after saving and loading."""
    done = trained(kind, data / "train", tmp_path_factory.mktemp("work"))
    assert not done.failures
    return model_from_bytes(*model_bytes(done.model), data)


@pytest.mark.parametrize("more", [{}, {"preselect": 3}])
def test_isolated_words_are_recognised(model, data, more):
    assert segscore.decode(model, data / "words", isolated=True, **more).metrics["top_1"] == 1


def test_sentences_are_recognised_with_a_grammar_and_with_a_language_model(model, tmp_path):
    corpus, _ = speech.corpus(tmp_path / "test", ["bid bad", "ali ali sulu dab", "bad"], seed=2)
    grammar, lm = tmp_path / "loop.gram", tmp_path / "flat.arpa"
    grammar.write_text(f"#JSGF V1.0;\ngrammar loop;\npublic <s> = ({' | '.join(WORDS)})+;\n")
    lines = "".join(f"-0.8 {word}\n" for word in ["<s>", "</s>", *WORDS])
    lm.write_text(f"\\data\\\nngram 1=7\n\n\\1-grams:\n{lines}\n\\end\\\n")
    assert segscore.decode(model, corpus, grammar=grammar).metrics["wer"] == 0
    assert segscore.decode(model, corpus, lm=lm).metrics["wer"] == 0


def test_words_are_aligned_where_they_were_said(model, tmp_path):
    corpus, starts = speech.corpus(tmp_path / "test", SENTENCES, seed=3)
    for result, truth in zip(aligned(model, read_corpus(corpus, Reading())), starts, strict=True):
        assert [100 * word.start for word in result.words] == pytest.approx(truth, abs=4.01)
        assert not result.mismatch
        assert {unit.symbol for unit in result.units} <= set(model.unit_names)


@pytest.mark.parametrize("method", ["phonemic", "acoustic"])
def test_words_that_differ_in_one_phone_are_nearest(model, data, method):
    more = {"corpus": data / "words"} if method == "acoustic" else {}
    distances = segscore.load_distances(segscore.word_distances(model, method=method, **more))
    matrix = distances.matrix()
    assert np.isfinite(matrix).all()
    assert not matrix.diagonal().any()
    row = dict(zip(distances.words, matrix[distances.queries.index("bid")], strict=True))
    assert 0 < row["bad"] < row["sulu"]


def test_threads_and_an_interruption_change_nothing(kind, data, tmp_path, monkeypatch):
    monkeypatch.setattr(feature_store, "_BATCH_FRAMES", 300)
    corpus = [
        type(each)(each.id, each.source, f"s{i % 4}", each.text)
        for i, each in enumerate(read_corpus(data / "train", Reading()))
    ]
    whole = model_bytes(trained(kind, corpus, tmp_path / "one", rounds=2).model)
    assert len(list((tmp_path / "one").glob("features-*-*"))) > 2
    assert model_bytes(trained(kind, corpus, tmp_path / "two", 2, rounds=2).model) == whole
    written = sorted((tmp_path / "two").iterdir(), key=lambda path: path.stat().st_mtime_ns)
    for path in written[-len(written) // 5 :]:
        path.unlink()
    assert model_bytes(trained(kind, corpus, tmp_path / "two", rounds=2).model) == whole


def test_three_utterances_give_a_model_that_knows_them(kind, tmp_path):
    corpus, _ = speech.corpus(tmp_path / "train", ["bad", "sulu", "ali"])
    model = trained(kind, corpus, tmp_path / "work").model
    model = model_from_bytes(*model_bytes(model), tmp_path)  # which refuses NaN
    assert segscore.decode(model, corpus, isolated=True).metrics["top_1"] == 1


def test_odd_utterances_are_listed_or_used_but_spoil_nothing(kind, tmp_path):
    random = np.random.default_rng(0)
    spoken = [(word, speech.speak([word], random)[0]) for word in WORDS * 3]
    spoken += [("", spoken[0][1][:5]), ("bad", np.zeros((40, speech.SIZE), np.float32))]
    spoken += [("sulu dab bid", spoken[0][1][:2]), ("unheard", spoken[0][1][:1])]
    spoken = [(text, features * (np.arange(speech.SIZE) > 0)) for text, features in spoken]
    corpus = speech.write_corpus(tmp_path / "train", spoken)
    done = trained(kind, corpus, tmp_path / "work")
    assert "u017" in {failure.id for failure in done.failures} <= {"u017", "u018"}
    model = model_from_bytes(*model_bytes(done.model), tmp_path)
    results = aligned(model, read_corpus(corpus, Reading())[:15])
    assert [result.text for result in results] == WORDS * 3
    assert np.isfinite([result.score for result in results]).all()


@pytest.mark.parametrize(
    ("text", "cause"), [("", "all are empty"), ("sulu dab bid", "no utterance could be aligned")]
)
def test_a_corpus_with_nothing_to_learn_is_refused(kind, tmp_path, text, cause):
    features = np.random.default_rng(0).normal(size=(3, 2, speech.SIZE)).astype(np.float32)
    corpus = speech.write_corpus(tmp_path / "train", [(text, each) for each in features])
    with pytest.raises(segscore.InputError, match=cause):
        trained(kind, corpus, tmp_path / "work")


def test_lpc_cepstra_and_end_points_serve_any_family(kind, demo, tmp_path):
    utterances = read_corpus(demo / "train", Reading())[:26]
    lexicon = read_lexicon(demo / "lexicon.txt")
    front = {"features": "lpcc", "endpoints": True, "sample_rate": 10000, "frame_ms": 25.6}
    more = {"triphones": None, "alphabet": 128, **front}
    model = trained(kind, utterances, tmp_path / "work", lexicon=lexicon, **more).model
    assert model.acoustics.emissions.shape[2] == 12
    corpus = shutil.copytree(demo / "train", tmp_path / "heard", ignore=lambda *_: ["audio"])
    (corpus / "wav.scp").write_text("".join(f"{u.id} {u.source}\n" for u in utterances[:8]))
    for name in ("text", "utt2spk"):
        (corpus / name).write_text("".join((corpus / name).read_text().splitlines(True)[:8]))
    assert segscore.decode(model, corpus, lm=demo / "commands.arpa").metrics["wer"] < 0.05


def test_a_gpu_quantises_and_aligns_as_the_cpu_does(data, gpu, tmp_path):
    model = trained("discrete", data / "train", tmp_path / "work", max_duration=12).model
    corpus, _ = speech.corpus(tmp_path / "test", ["bad"], frames=(6, 7), pause=(2, 3))
    utterances = read_corpus(corpus, Reading())
    runtime = Runtime(device=str(gpu), backend="auto" if torch.cuda.is_available() else "torch")
    (found,), (expected,) = aligned(model, utterances, runtime), aligned(model, utterances)
    assert found.score == pytest.approx(expected.score, rel=1e-3)
    assert found.words[0][:3] == expected.words[0][:3]
