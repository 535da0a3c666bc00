"""Files as people have them, given to the real commands."""

import csv
import gzip
import json
import shlex
import shutil
import subprocess
import unicodedata

import numpy as np
import pytest
import soundfile
import torch
import torchaudio

from segscore import cli
from segscore.formats.textgrid import read_textgrid, write_textgrid

IDS = ["f3-00", "f3-01", "f3-02", "m4-00", "m4-02"]
QUICK = {"rounds": 2, "perturb": 0, "contexts": "false", "adaptive": "false"}


def segscore(command, out, status=0, **keys):
    words = [f"{key}={value}" for key, value in {"out": out, "threads": 1, **keys}.items()]
    assert cli.run([command, *words]) == status
    return out


def lines(path):
    return path.read_text(encoding="utf-8").splitlines()


def results(out):
    return {record["id"]: record for record in map(json.loads, lines(out / "results.jsonl"))}


def metrics(out):
    return json.loads((out / "metrics.json").read_text())


def failures(out):
    with (out / "failed.tsv").open(encoding="utf-8") as file:
        return {row["id"]: row["reason"] for row in csv.DictReader(file, delimiter="\t")}


def write(path, text, codec="utf-8"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode(codec))
    return path


@pytest.fixture(scope="module")
def speech(demo):
    """Each utterance's 16-bit samples, at 16 kHz, and its text."""
    texts = dict(line.split(" ", 1) for line in lines(demo / "test/text"))
    audio = {name: soundfile.read(demo / f"test/audio/{name}.ogg", dtype="int16") for name in IDS}
    assert {rate for _, rate in audio.values()} == {16000}
    return {name: (audio[name][0], texts[name]) for name in IDS}


def folder(root, speech, suffix=".wav", subtype=None, rate=16000, change=None):
    for name, (samples, text) in speech.items():
        path = write(root / name[:2] / f"{name}.lab", text).with_suffix(suffix)
        soundfile.write(path, change(samples) if change else samples, rate, subtype)
    return root


@pytest.fixture(scope="module")
def clean(tmp_path_factory, speech, demo, demo_model):
    """A clean corpus, with its alignment and its decoding."""
    root = tmp_path_factory.mktemp("clean")
    keys = {"model": demo_model, "corpus": folder(root / "corpus", speech)}
    segscore("align", root / "align", **keys)
    segscore("decode", root / "decode", lm=demo / "commands.arpa", **keys)
    assert metrics(root / "decode")["wer"] < 0.05
    return root


def prose(root, speech):
    folder(root, speech, ".flac")
    for name, (_, text) in speech.items():
        (root / name[:2] / f"{name}.lab").unlink()
        text = f"“{text.title().replace(' ', ', ', 1).replace(' ', '-', 2)}.”\r\n\r\n"
        write(root / name[:2] / f"{name}.txt", text, "utf-16")
    return root


def textgrids(root, speech):
    folder(root, speech, subtype="PCM_24")
    for name, (_, text) in speech.items():
        (root / name[:2] / f"{name}.lab").unlink()
        write_textgrid(root / name[:2] / f"{name}.TextGrid", 1, {"words": [(text, 0, 1)]})
    return root


def sphinx(root, speech):
    folder(root / "wav", speech, ".nist")
    write(root / "etc/x.fileids", "".join(f"{name[:2]}/{name}\r\n" for name in speech))
    rows = (f"<s> {text.upper()} </s> ({name})\n" for name, (_, text) in speech.items())
    write(root / "etc/x.transcription", "".join(rows), "utf-8-sig")
    return root


def kaldi(root, speech):
    """One long recording, which comes from a command."""
    root.mkdir()
    soundfile.write(root / "all.wav", np.concatenate([s for s, _ in speech.values()]), 16000)
    ends = np.cumsum([0, *(len(samples) for samples, _ in speech.values())]) / 16000
    write(root / "wav.scp", f"all cat {shlex.quote(str(root / 'all.wav'))} |")
    write(
        root / "segments", "".join(f"{n} all {ends[i]} {ends[i + 1]}\n" for i, n in enumerate(IDS))
    )
    write(root / "text", "".join(f"{name}\t{text}\n" for name, (_, text) in speech.items()))
    write(root / "utt2spk", "".join(f"{name} {name[:2]}\n" for name in speech))
    return root


def spreadsheet(root, speech):
    folder(root, speech, change=lambda samples: np.stack([samples, samples], axis=1))
    rows = [f"{n[:2]}\\{n}.wav;{text};{n[:2]}" for n, (_, text) in reversed(speech.items())]
    return write(root / "list.csv", "\r\n".join(["File;Text;Speaker", *rows, ";;"]), "utf-8-sig")


def nemo(root, speech):
    folder(root, speech, subtype="FLOAT", change=lambda samples: samples / 32768)
    rows = (
        json.dumps({"audio_filepath": f"{n[:2]}/{n}.wav", "text": text, "speaker": n[:2]})
        for n, (_, text) in speech.items()
    )
    return write(root / "manifest.json", "\n".join(rows))


@pytest.mark.parametrize("layout", [prose, textgrids, sphinx, kaldi, spreadsheet, nemo])
def test_ordinary_corpus_aligns_exactly_as_a_clean_one(tmp_path, speech, clean, demo_model, layout):
    corpus = layout(tmp_path / "José's tapes, take=2 [raw] (新)", speech)
    out = segscore("align", tmp_path / "out", model=demo_model, corpus=corpus, allow_pipes="true")
    found, expected = results(out), results(clean / "align")
    for name in IDS:
        assert found[name]["text"] == expected[name]["text"]
        assert found[name]["score"] == pytest.approx(expected[name]["score"], rel=1e-5)


def resampled(rate):
    return lambda s: torchaudio.functional.resample(torch.tensor(s / 32768), 16000, rate).numpy()


@pytest.mark.parametrize(
    ("suffix", "subtype", "rate"),
    [
        (".mp3", None, 22050),
        (".ogg", "OPUS", 48000),
        (".wav", "ULAW", 16000),
        (".flac", None, 44100),
    ],
)
def test_lossy_or_resampled_audio_is_recognised(
    tmp_path, speech, demo, demo_model, suffix, subtype, rate
):
    corpus = folder(tmp_path / "corpus", speech, suffix, subtype, rate, resampled(rate))
    keys = {"model": demo_model, "corpus": corpus, "lm": demo / "commands.arpa"}
    out = segscore("decode", tmp_path / "out", **keys)
    assert metrics(out)["wer"] < 0.05


def test_one_telephone_recording_is_aligned_with_a_warning(tmp_path, speech, demo_model, capsys):
    folder(tmp_path, speech, rate=8000, change=resampled(8000))
    out = segscore("align", tmp_path / "out", model=demo_model, corpus=tmp_path / "f3/f3-00.wav")
    assert list(results(out)) == ["f3-00"]
    assert "less bandwidth" in capsys.readouterr().err


def test_lexicon_and_lm_in_another_case_and_dialect_decode_the_same(
    tmp_path, clean, demo, demo_model, capsys
):
    entries = (line.upper().split(" ", 1) for line in lines(demo / "lexicon.txt"))
    rows = [f"{word}\t1.0\t0,1\t1\t1\t{said.replace('AY', 'AY1')}" for word, said in entries]
    lexicon = write(tmp_path / "words.dict", "\r\n".join(rows), "utf-16")
    model = (demo / "commands.arpa").read_text().title()
    model = model.replace("\\1-Grams:\n", "\\1-Grams:\n-5 <unk>\n-5 Zebra\n")
    (lm := tmp_path / "lm.gz").write_bytes(gzip.compress(f"A preamble\n\n{model}".encode()))
    keys = {"model": demo_model, "corpus": clean / "corpus", "lexicon": lexicon, "lm": lm}
    out = segscore("decode", tmp_path / "out", **keys)
    assert [line.lower() for line in lines(out / "text")] == lines(clean / "decode/text")
    assert metrics(out)["wer"] == metrics(clean / "decode")["wer"]
    assert "lacks 1 of the language model's" in capsys.readouterr().err


def test_chinese_without_spaces_in_gbk_is_scored_by_word_and_character(
    tmp_path, speech, demo, demo_model
):
    entries = [line.split(" ", 1) for line in lines(demo / "lexicon.txt")]
    chinese = {word: chr(0x4E00 + 9 * i) + "号" for i, (word, _) in enumerate(entries)}
    lexicon = write(tmp_path / "词典", "".join(f"{chinese[w]} {p}\n" for w, p in entries), "gbk")
    loop = f"public <句子> = ({' | '.join(chinese.values())})+;"
    grammar = write(tmp_path / "语法.gram", loop, "gbk")
    corpus = folder(tmp_path / "语料", speech)
    for name, (_, text) in speech.items():
        unspaced = "".join(map(chinese.get, text.split())) + "。"
        write(corpus / name[:2] / f"{name}.lab", unspaced, "gbk")
    keys = {"model": demo_model, "corpus": corpus, "lexicon": lexicon, "grammar": grammar}
    out = segscore("decode", tmp_path / "out", encoding="gbk", **keys)
    found = metrics(out)
    words = sum(len(text.split()) for _, text in speech.values())
    assert (found["reference_words"], found["reference_characters"]) == (words, 2 * words)
    assert found["cer"] < 0.05


def with_bad_audio(root, speech):
    """Adds unusable recordings to a speaker, and returns why each must fail."""
    samples, text = speech["f3-00"]
    made = {
        "zero": (np.zeros(16000), "silent"),
        "nan": (np.append(samples / 32768, np.nan), "NaN"),
        "short": (samples[8000:8040] / 32768, "shorter than one frame"),
        "header": (np.zeros(0), "empty"),
        "empty": (b"", "empty"),
        "cut": ((root / "f3/f3-00.wav").read_bytes()[:30], "cut short"),
    }
    for name, (content, _) in made.items():
        path = write(root / f"f3/{name}.lab", text).with_suffix(".wav")
        if isinstance(content, bytes):
            path.write_bytes(content)
        else:
            soundfile.write(path, content, 16000, "FLOAT")
    return {name: cause for name, (_, cause) in made.items()}


@pytest.mark.parametrize("command", ["align", "decode"])
def test_unusable_audio_fails_alone_and_leaves_its_speakers_scores_unchanged(
    tmp_path, speech, clean, demo, demo_model, command
):
    causes = with_bad_audio(corpus := folder(tmp_path / "corpus", speech), speech)
    keys = {"lm": demo / "commands.arpa"} if command == "decode" else {}
    out = segscore(command, tmp_path / "out", 3, model=demo_model, corpus=corpus, **keys)
    assert failures(out).keys() == causes.keys()
    assert all(cause in failures(out)[name] for name, cause in causes.items())
    for name, expected in results(clean / command).items():
        assert results(out)[name]["score"] == pytest.approx(expected["score"], rel=1e-5)


def test_unusable_audio_leaves_a_trained_model_unchanged(tmp_path, speech, clean, demo):
    causes = with_bad_audio(corpus := folder(tmp_path / "corpus", speech), speech)
    keys = {"lexicon": demo / "lexicon.txt", **QUICK}
    out = segscore("train", tmp_path / "out", 3, corpus=corpus, **keys)
    expected = segscore("train", tmp_path / "clean", corpus=clean / "corpus", **keys)
    assert failures(out).keys() == causes.keys()
    assert (out / "model.safetensors").read_bytes() == (expected / "model.safetensors").read_bytes()


@pytest.mark.parametrize("adapt", ["false", "true"])
def test_clipped_or_speechless_audio_leaves_its_speakers_scores_unchanged(
    tmp_path, speech, clean, demo, demo_model, adapt
):
    corpus, noise = folder(tmp_path / "corpus", speech), np.random.default_rng(0).normal(size=48000)
    soundfile.write(corpus / "f3/loud.wav", np.clip(speech["f3-00"][0] / 500, -1, 1), 16000)
    soundfile.write(corpus / "f3/muted.wav", noise.round().astype(np.int16), 16000)
    soundfile.write(corpus / "m4/hiss.wav", noise / 9, 16000)
    keys = {"model": demo_model, "lm": demo / "commands.arpa", "adapt": adapt}
    found = results(segscore("decode", tmp_path / "out", corpus=corpus, **keys))
    expected = results(segscore("decode", tmp_path / "clean", corpus=clean / "corpus", **keys))
    for name in IDS:
        assert found[name]["score"] == pytest.approx(expected[name]["score"], rel=1e-5)


def test_clipped_or_truncated_audio_is_decoded_and_its_speaker_still_is(
    tmp_path, speech, clean, demo, demo_model, capsys
):
    corpus, samples = folder(tmp_path / "corpus", speech), speech["f3-00"][0]
    soundfile.write(corpus / "f3/loud.wav", np.clip(samples / 500, -1, 1), 16000)
    (corpus / "f3/half.wav").write_bytes((corpus / "f3/f3-00.wav").read_bytes()[: len(samples)])
    keys = {"model": demo_model, "corpus": corpus, "lm": demo / "commands.arpa"}
    out = segscore("decode", tmp_path / "out", status=3, **keys)
    assert set(lines(out / "text")) > set(lines(clean / "decode/text"))
    warnings = capsys.readouterr().err
    assert "loud.wav: clipped" in warnings and "half.wav: truncated" in warnings


def test_ids_that_are_paths_write_nothing_outside_out(tmp_path, speech, clean, demo_model):
    ids = [
        "../x",
        "../../y",
        f"{tmp_path}/z",
        "..",
        "=1+1",
        unicodedata.normalize("NFD", "É" * 200),
    ]
    rows = (f"{name},{clean}/corpus/f3/f3-02.wav,{speech['f3-02'][1]}\n" for name in ids)
    corpus = write(tmp_path / "list.csv", "id,path,text\n" + "".join(rows))
    out = segscore("align", tmp_path / "a/out", model=demo_model, corpus=corpus)
    assert {p for p in tmp_path.rglob("*") if out not in p.parents} == {corpus, out, out.parent}
    grids = list(out.rglob("*.TextGrid"))
    assert [grid.parent for grid in grids] == [out / "textgrids"] * len(ids)
    for grid in grids:
        assert [i.text for i in read_textgrid(grid)[0].intervals] == speech["f3-02"][1].split()


def test_another_front_ends_features_train_and_align_as_npy_or_kaldi_text(tmp_path, speech, demo):
    front_end = torchaudio.transforms.MFCC(16000, 13, melkwargs={"hop_length": 160, "n_mels": 23})
    for name, (samples, text) in speech.items():
        features = front_end(torch.tensor(samples / 32768, dtype=torch.float32)).T.numpy()
        np.save(write(tmp_path / f"npy/{name}.lab", text).with_suffix(".npy"), features)
        matrix = "\n".join(" ".join(map(str, row)) for row in features)
        write(tmp_path / f"kaldi/{name}.ark", f"{name} [\n{matrix} ]\n")
    write(tmp_path / "kaldi/feats.scp", "".join(f"{name} {name}.ark:6\n" for name in IDS))
    write(tmp_path / "kaldi/text", "".join(f"{n} {text}\n" for n, (_, text) in speech.items()))
    keys = {"corpus": tmp_path / "npy", "lexicon": demo / "lexicon.txt", **QUICK}
    trained = segscore("train", tmp_path / "model", **keys)
    arrays, matrices = (
        segscore("align", tmp_path / f"{kind}-out", model=trained, corpus=tmp_path / kind)
        for kind in ("npy", "kaldi")
    )
    assert lines(arrays / "words.ctm") == lines(matrices / "words.ctm")
    assert len(lines(arrays / "words.ctm")) == sum(len(t.split()) for _, t in speech.values())

    # With `segments`, times count from the start of the recording that the features were cut from.
    write(
        tmp_path / "kaldi/segments",
        "".join(f"{n} r {10 * i} {10 * i + 9}\n" for i, n in enumerate(IDS)),
    )
    write(tmp_path / "kaldi/reco2dur", "r 77.5\n")
    placed = segscore("align", tmp_path / "placed", model=trained, corpus=tmp_path / "kaldi")
    own, moved = ([line.split() for line in lines(out / "words.ctm")] for out in (arrays, placed))
    assert [(row[0], float(row[2])) for row in moved] == [
        ("r", pytest.approx(10 * IDS.index(row[0]) + float(row[2]))) for row in own
    ]
    assert lines(placed / "textgrids/r.TextGrid")[4].split() == ["xmax", "=", "77.5"]


def test_a_calls_ctm_has_nists_names_and_its_textgrids_span_the_call(tmp_path, speech, demo_model):
    call, rows = np.zeros((9 * 16000, 2), np.int16), []
    for side, name in enumerate(IDS[2:4]):
        samples, text = speech[name]
        call[16000 : 16000 + len(samples), side] = samples
        rows.append((name, "AB"[side], f"1 {1 + len(samples) / 16000}", text))
    soundfile.write(write(tmp_path / "k/call.flac", ""), call, 16000)
    tables = {
        "wav.scp": "c-{1} call.flac",
        "reco2file_and_channel": "c-{1} call {1}",
        "segments": "{0} c-{1} {2}",
        "text": "{0} {3}",
        "stm": "call {1} {0} {2} {3}",
    }
    for name, line in tables.items():
        write(tmp_path / "k" / name, "".join(line.format(*row) + "\n" for row in rows))
    out = segscore("align", tmp_path / "out", model=demo_model, corpus=tmp_path / "k")
    found = [(row[0], row[1], row[4]) for row in map(str.split, lines(out / "words.ctm"))]
    assert found == [("call", side, word) for _, side, _, text in rows for word in text.split()]
    assert lines(out / "textgrids/c-A.TextGrid")[4].split() == ["xmax", "=", "9"]
    if not shutil.which("sctk"):
        pytest.skip("the rest needs NIST's sclite")
    files = ["-r", tmp_path / "k/stm", "stm", "-h", out / "words.ctm", "ctm"]
    scored = subprocess.check_output(["sctk", "sclite", *files, "-o", "sum", "stdout"], text=True)
    total = next(line for line in scored.splitlines() if "Sum/Avg" in line)
    assert total.replace("|", " ").split()[2:4] == [str(len(found)), "100.0"]


def test_an_empty_transcript_fails_alone(tmp_path, speech, demo_model):
    write(folder(tmp_path / "corpus", speech) / "f3/f3-01.lab", "\n")
    out = segscore("align", tmp_path / "out", 3, model=demo_model, corpus=tmp_path / "corpus")
    assert failures(out) == {"f3-01": "the transcript is empty"}
