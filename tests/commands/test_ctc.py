"""`decode` and `align` with CTC models, from saved scores, a tiny network and a real one."""

import json
import struct
import subprocess
import sys

import numpy as np
import pytest
import safetensors.torch
import soundfile
import torch

import segscore
from ctc_scores import LETTERS, PIECES, decoded, saved, spikes
from networks import REAL, TOKENS, real_network, tiny_network
from segscore import InputError, cli
from segscore.features.networks import NetworkFramer
from segscore.models.loading import open_trained_model

# The network prefers "cot" to "cat", a little.
THE_COT = spikes([*"..t.h.e|.c.", "o/a", *".t|.s.a.t.."])
NO_UNKNOWN = """\\data\\
ngram 1=5
ngram 2=1
\\1-grams:
-1 </s>
-99 <s> 0
-0.6 THE -0.1
-0.6 CAT
-0.6 SAT
\\2-grams:
-0.1 THE CAT
\\end\\
"""


@pytest.fixture
def file(tmp_path):
    def write(text, name="file"):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return write


@pytest.fixture(scope="module")
def tiny(tmp_path_factory):
    return tiny_network(tmp_path_factory.mktemp("tiny"))


def noise(folder, seconds, name="noise"):
    samples = np.random.default_rng(seconds).normal(0, 0.1, 16000 * seconds)
    folder.mkdir(exist_ok=True)
    soundfile.write(folder / f"{name}.wav", samples, 16000)
    return folder


def test_a_language_model_overrules_a_doubtful_token(tmp_path, file):
    free = decoded(tmp_path, LETTERS, THE_COT)
    assert free.text == "the cot sat"
    assert 0 < free.words[1].confidence < 0.8 < free.words[0].confidence < 1
    guided = decoded(tmp_path, LETTERS, THE_COT, lm=file(NO_UNKNOWN), nbest=4)
    assert guided.text == "THE CAT SAT"
    assert guided.nbest[0].words == ("THE", "CAT", "SAT") and ("THE", "COT", "SAT") in dict(
        guided.nbest
    )
    assert len(dict(guided.nbest)) == 4
    assert decoded(tmp_path, LETTERS, THE_COT, lm_text=file("The cat sat.\n")).text == "the cat sat"


def test_a_word_that_the_language_model_lacks_is_spelt_at_a_cost(tmp_path, file):
    scores, lm = spikes("..t.h.e|.z.o.o|.s.a.t.."), file(NO_UNKNOWN)
    cheap, dear = (
        decoded(tmp_path, LETTERS, scores, lm=lm, oov_penalty=p, lm_weight=0.5) for p in (1, 2)
    )
    assert cheap.text == dear.text == "THE ZOO SAT"
    assert cheap.score - dear.score == pytest.approx(1.5, abs=0.01)
    closed = decoded(tmp_path, LETTERS, scores, lm=lm, oov_penalty="inf")
    assert set(closed.text.split()) <= {"THE", "CAT", "SAT"}


@pytest.mark.parametrize("with_lm", [False, True])
def test_hotwords_are_favoured(tmp_path, file, with_lm):
    scores, keys = (
        spikes([*".t.h.e|.z.", "o/e", *".n."]),
        {"lm": file(NO_UNKNOWN, "lm")} if with_lm else {},
    )
    assert decoded(tmp_path, LETTERS, scores, **keys).text.lower() == "the zon"
    assert (
        decoded(tmp_path, LETTERS, scores, hotwords=file("Zen\n"), **keys).words[1].symbol == "Zen"
    )
    shunned = decoded(tmp_path, LETTERS, scores, hotwords=file("Zen\n"), hotword_weight=-20, **keys)
    assert shunned.text.lower() == "the zon"


def test_words_that_limit_and_words_that_add_are_different_jobs(tmp_path, file):
    words, out = file("// pets\ncat\n"), tmp_path / "out"
    assert decoded(tmp_path, LETTERS, THE_COT, extra_lexicon=words, out=out).text != "cat"
    with pytest.raises(InputError, match="belongs to another job"):
        decoded(tmp_path, LETTERS, THE_COT, lexicon=words, out=out)


def test_a_grammar_needs_no_lexicon(tmp_path, file):
    grammar = file("#JSGF V1.0; grammar g; public <s> = the <who> (sat | ran); <who> = cat | dog;")
    result = decoded(tmp_path, LETTERS, THE_COT, grammar=grammar)
    assert (result.text, result.sense) == ("the cat sat", "s")


@pytest.mark.parametrize(
    "listed", ["cat\ndog\nthe cat sat\n", "cat c a t |\nthe_cat_sat t h e | c a t | s a t |\n",
               "cat K AE1 T\nthe_cat_sat DH AH0 K AE1 T S AE1 T\n",
               ";;; with probabilities\ncat 1.0 K AE1 T\nthe_cat_sat 1.0 DH AH0 K AE1 T S AE1 T\n"],
)  # fmt: skip
def test_isolated_words_come_from_a_list_or_a_lexicon(tmp_path, file, listed):
    result = decoded(tmp_path, LETTERS, THE_COT, isolated=True, lexicon=file(listed), nbest=2)
    assert [each.words for each in result.nbest] == [("the_cat_sat",), ("cat",)]


def test_subwords_make_words(tmp_path, file):
    scores = spikes(["▁a", "▁a", ".", "▁a", "b", "▁ab", "b", ".", "b"], PIECES)
    for keys in ({}, {"lm_text": file("a ab abbb\n")}):
        assert decoded(tmp_path, PIECES, scores, score_shift_ms=40, **keys).text == "a ab abbb"
    with pytest.raises(InputError, match="give score_shift_ms="):
        decoded(tmp_path, PIECES, scores)


def test_hotwords_grammars_and_transcripts_work_in_subwords(tmp_path, file):
    scores = spikes([".", "▁a", ".", "▁b", "a/b", "."], PIECES)
    grammar = file("#JSGF V1.0; grammar g; public <s> = a (bb | ab);", "gram")
    for keys, text in (
        ({}, "a ba"),
        ({"hotwords": file("bb")}, "a bb"),
        ({"grammar": grammar}, "a bb"),
    ):
        assert decoded(tmp_path, PIECES, scores, score_shift_ms=80, **keys).text == text
    file("A bb.", "u.txt")
    (aligned,) = segscore.align(**saved(tmp_path, PIECES, scores), score_shift_ms=80).results()
    assert [phone.symbol for phone in aligned.phones] == ["▁a", "▁b", "b"]


def test_fairseqs_blank_is_its_first_token(tmp_path):
    names = ["<s>", "<pad>", *LETTERS[1:]]
    assert decoded(tmp_path, names, spikes("..t..h.e.|.m..a.n..", names)).text == "the man"


def test_a_list_whose_blank_is_elsewhere_is_refused(tmp_path):
    with pytest.raises(InputError, match="column 0 mostly is"):
        decoded(tmp_path, ["*", *LETTERS[1:], "<pad>"], spikes("..a" * 9, [*LETTERS, "<pad>"]))


def test_a_model_of_phones_takes_its_words_from_a_lexicon(tmp_path, file):
    names = ["<pad>", *"ðəmænʃɪɹkt"]
    keys = saved(tmp_path, names, spikes(".ð.ə..m.æ.n..ʃ.ɪ.ɹ.", names))
    lexicon = file("the DH AH0\nman M AE1 N\ncat K AE1 T\nshear SH IH1 R\nshin SH IH1 N\n", "dic")
    file("The man shear", "u.txt")
    (aligned,) = segscore.align(**keys, lexicon=lexicon).results()
    assert "".join(phone.symbol for phone in aligned.phones) == "ðəmænʃɪɹ"
    assert next(segscore.decode(**keys).results()).text == "ð ə m æ n ʃ ɪ ɹ"
    few = file("the ð ə\nman m æ n\nshin ʃ ɪ n\n", "few")
    (heard,) = segscore.decode(**keys, lexicon=few, lm_text=file("the man shin\n")).results()
    assert heard.text == "the man shin"
    with pytest.raises(InputError, match="tokens are phones"):
        segscore.align(**keys)


@pytest.mark.parametrize("bar", ["", "|"])
def test_chinese_characters_are_words_with_or_without_a_separator(tmp_path, file, bar):
    names = ["<blk>", *bar, *"我们好"]
    keys = saved(tmp_path, names, spikes(f".我们们.们{bar}好.", names))
    file("我们们好。", "u.txt")
    assert segscore.decode(**keys, lm_text=file("我们好\n")).metrics["cer"] == 0
    assert [word.symbol for word in next(segscore.align(**keys).results()).words] == [*"我们们好"]


def test_probabilities_logs_and_kaldi_archives_agree(tmp_path, file):
    wanted, logs = decoded(tmp_path, LETTERS, THE_COT), torch.tensor(THE_COT).log_softmax(1)
    assert decoded(tmp_path, LETTERS, logs.exp().numpy()).words == wanted.words
    header = b"u \0BFM " + struct.pack("<bibi", 4, len(logs), 4, len(LETTERS))
    (tmp_path / "logs.ark").write_bytes(header + logs.numpy().tobytes())
    listing = file(f"u {tmp_path}/logs.ark:2\n", "feats.scp")
    (result,) = segscore.decode(
        None, listing, tokens=tmp_path / "tokens", score_shift_ms=40
    ).results()
    assert (result.text, result.duration) == (wanted.text, 2 * wanted.duration)


def test_saved_scores_align_in_shards_without_transformers(tmp_path, file):
    keys = saved(tmp_path, LETTERS, THE_COT)
    file("The cat-sat!", "u.txt")
    line = ["align", f"corpus={keys['corpus']}", f"tokens={keys['tokens']}", f"out={tmp_path}/out"]
    code = "import sys; sys.modules['transformers'] = sys.modules['huggingface_hub'] = None\n"
    code += f"from segscore import cli; sys.exit(cli.run({[*line, 'shards=2']}))"
    subprocess.run([sys.executable, "-c", code], check=True)
    words = [row.split()[4] for row in (tmp_path / "out/words.ctm").read_text().splitlines()]
    assert words == ["The", "cat", "sat"] and (tmp_path / "out/textgrids/u.TextGrid").exists()


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"model": "english"}, "cannot be used together"),
        ({"precision": "int8"}, "needs a pretrained CTC network"),
        ({"isolated": True}, "needs the words to choose from"),
        ({"adapt": True}, "adapt=true needs Gaussian"),
        ({"stride": 2}, "needs a trajectory model"),
        (
            {"model": "english", "tokens": None, "isolated": True, "oov_penalty": 1},
            "needs a CTC model",
        ),
    ],
)
def test_keys_that_do_not_apply_are_refused(tmp_path, keys, cause):
    with pytest.raises(InputError, match=cause):
        segscore.decode(**saved(tmp_path, LETTERS, THE_COT) | keys)


def test_bad_scores_are_refused(tmp_path):
    with pytest.raises(InputError, match="lists 27 tokens, but the scores have 28 columns"):
        decoded(tmp_path, LETTERS[:-1], THE_COT)
    with pytest.raises(InputError, match="frame 0 has a NaN"):
        decoded(tmp_path, LETTERS, THE_COT * np.nan)


def test_a_network_decodes_freely_as_its_greedy_reading(tiny, tmp_path):
    import transformers

    (result,) = segscore.decode(tiny, noise(tmp_path, 2)).results()
    wave = torch.tensor(soundfile.read(tmp_path / "noise.wav", dtype="float32")[0])
    logits = transformers.Wav2Vec2ForCTC.from_pretrained(tiny)(
        (wave - wave.mean())[None] / wave.std(correction=0)
    ).logits[0]
    logits[:, 1:4] = -torch.inf  # markers such as <s> are never said
    greedy = "".join(TOKENS[c] for c in logits.argmax(1).unique_consecutive() if c)
    assert result.text.split() == greedy.replace("|", " ").split()


def test_a_network_of_spectra_and_subwords_decodes_and_aligns(tmp_path):
    folder = tiny_network(tmp_path / "net", "ParakeetForCTC")
    corpus = noise(tmp_path / "corpus", 2)
    (tmp_path / "lm").write_text("ab ba\n")
    keys = {"lm_text": tmp_path / "lm", "oov_penalty": "inf", "insertion_penalty": -5}
    (result,) = segscore.decode(folder, corpus, **keys).results()
    assert result.words and set(result.text.split()) <= {"ab", "ba"}
    (noise(corpus, 65) / "noise.txt").write_text("ab ba " * 40)
    (aligned,) = segscore.align(folder, corpus).results()
    assert len(aligned.words) == 80 and aligned.words[-1].start < aligned.duration == 65


def test_each_precision_has_its_own_cache_and_run_folder(tmp_path):
    folder = tiny_network(tmp_path / "net", hidden_size=128, intermediate_size=128)
    keys = {"corpus": noise(tmp_path / "corpus", 1), "cache": tmp_path / "cache"}
    short = segscore.decode(folder, **keys, out=tmp_path / "out")
    exact = segscore.decode(folder, **keys, precision="float32")
    assert next(short.results()).score != next(exact.results()).score
    with pytest.raises(InputError, match="its precision was"):
        segscore.decode(folder, **keys, precision="float32", out=tmp_path / "out")


def test_a_sweep_runs_the_network_once_even_on_a_long_recording(tiny, tmp_path, monkeypatch):
    calls, run = [], NetworkFramer._run
    monkeypatch.setattr(NetworkFramer, "_run", lambda *given: calls.append(1) or run(*given))
    corpus = noise(noise(tmp_path / "corpus", 1, "short"), 65)
    line = ["decode", f"model={tiny}", f"corpus={corpus}", "confidence=false", "beam=1"]
    assert cli.run([*line, f"out={tmp_path}/one"]) == 0
    once = len(calls)
    assert cli.run([*line, "-m", "insertion_penalty=0,1,2", f"out={tmp_path}/sweep"]) == 0
    assert len(calls) == 2 * once > 2


def test_unusable_networks_are_refused(tmp_path):
    corpus = noise(tmp_path / "corpus", 1)
    with pytest.raises(InputError, match="no CTC head"):
        segscore.decode(tiny_network(tmp_path / "bare", "Wav2Vec2Model"), corpus)
    weights = tiny_network(folder := tmp_path / "ctc") / "model.safetensors"
    tensors = safetensors.torch.load(weights.read_bytes())
    tensors["lm_head.bias"][3] = torch.nan
    safetensors.torch.save_file(tensors, weights)
    with pytest.raises(InputError, match="NaN scores"):
        segscore.decode(folder, corpus)
    (folder / "vocab.json").write_text(json.dumps({"<pad>": 0, "A": 1}))
    with pytest.raises(InputError, match="lists 2 tokens, but gives 32 scores"):
        segscore.decode(folder, corpus)
    with pytest.raises(InputError, match="serves only decode and align"):
        open_trained_model(folder)


def test_check_reads_a_ctc_jobs_inputs(tiny, tmp_path, file, capsys):
    corpus = noise(tmp_path / "corpus", 1)
    (corpus / "noise.txt").write_text("route 66")
    cli.run(["check", f"model={tiny}", f"corpus={corpus}"])
    shown = capsys.readouterr().out
    assert "66" in shown and "route" not in shown and "0 errors" in shown
    keys = saved(tmp_path, LETTERS, THE_COT)
    assert (
        cli.run(
            [
                "check",
                f"tokens={keys['tokens']}",
                f"corpus={keys['corpus']}",
                f"lm={file(NO_UNKNOWN)}",
            ]
        )
        == 0
    )


def test_a_real_network_decodes_and_aligns_by_its_name(shared, tmp_path):
    real_network()
    folder = shared / "data/librispeech/other"
    texts = dict(line.split(None, 1) for line in (folder / "text").read_text().splitlines())
    paths = dict(line.split() for line in (folder / "wav.scp").read_text().splitlines())
    name = min(
        (name for name in texts if len(texts[name].split()) >= 9), key=lambda n: len(texts[n])
    )
    (tmp_path / "wav.scp").write_text(f"{name} {folder / paths[name]}\n")
    (tmp_path / "text").write_text(f"{name} {texts[name]}\n")
    heard = segscore.decode(REAL, tmp_path, cache=tmp_path / "cache", times="own")
    (aligned,) = segscore.align(REAL, tmp_path, cache=tmp_path / "cache").results()
    assert heard.metrics["wer"] < 0.25 and aligned.text == texts[name] and not aligned.mismatch
    assert next(heard.results()).words[0].start == aligned.words[0].start
