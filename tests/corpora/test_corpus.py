"""Layouts are recognised and listed. No audio is decoded, so the audio files here are empty."""

import json
import unicodedata

import pytest

from segscore.corpora.layouts import read_corpus
from segscore.errors import InputError
from segscore.formats.textgrid import write_textgrid
from segscore.settings.runtime import Reading

AUDIO = {"wav/ann/a1.wav": "", "wav/bob/b1.flac": ""}
ROWS = [("wav/ann/a1.wav", "Oui, café", "ann"), ("wav/bob/b1.flac", "no", "bob")]
KALDI = {
    "wav.scp": "b1 wav/bob/b1.flac\n\na1\twav\\ann\\a1.wav \n",
    "text": "a1 Oui, café\nb1\tno",
    "utt2spk": "a1 ann\nb1 bob\n",
}
NEMO = [{"audio_filepath": p, "duration": 1.5, "text": t, "speaker": s} for p, t, s in ROWS]
SPHINX = {
    "etc/x.fileids": "ann/a1\nbob/b1\n",
    "etc/x.transcription": "<s> no </s> (b1)\n<s> Oui, café </s> (a1)\n",
}
LAYOUTS = {
    "kaldi": (".", KALDI),
    "kaldi by its listing": ("wav.scp", KALDI),
    "kaldi with spk2utt": (".", KALDI | {"utt2spk": "", "spk2utt": "ann a1\nbob b1\n"}),
    "sphinx": (".", SPHINX),
    "sphinx by its name": ("etc/x", SPHINX),
    "sphinx without ids": ("etc", SPHINX | {"etc/x.transcription": "Oui, café\nno\n"}),
    "folder": (
        "wav",
        {"wav/ann/a1.lab": "Oui, café\n", "wav/bob/b1.TXT": "no", "wav/._x.wav": ""},
    ),
    "timed labels": (
        ".",
        {"wav/ann/a1.txt": "0 46797 Oui, café", "wav/bob/b1.lab": "0 1000 sil\n1000 9000 no\n"},
    ),
    "chapters": (".", {"wav/ann/a.trans.txt": "a1 Oui, café", "wav/bob/b.trans.txt": "b1 no"}),
    "csv": (
        "m.csv",
        {"m.csv": "path,text,speaker\n" + "".join(f'{p},"{t}",{s}\n' for p, t, s in ROWS)},
    ),
    "csv found in its folder": (
        ".",
        {
            "m.csv": "My corpus;;\n;;\nFile Name;Transcript;Speaker ID\n"
            + "\n".join(map(";".join, ROWS))
        },
    ),
    "common voice": (
        "m.tsv",
        {
            "m.tsv": "client_id\tpath\tsentence_id\tsentence\tup_votes\tage\n"
            + "".join(f"{s}\t{p}\tf00\t{t}\t2\t\n" for p, t, s in ROWS)
        },
    ),
    "nemo": ("m.json", {"m.json": "\n".join(map(json.dumps, NEMO))}),
    "json list": ("m.json", {"m.json": json.dumps(NEMO, indent=2)}),
}
SAVED = {
    "clean": str.encode,
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "decomposed": lambda text: unicodedata.normalize("NFD", text).encode("utf-8-sig"),
    "code page": lambda text: text.encode("cp1252"),
}


@pytest.fixture
def root(tmp_path):
    return tmp_path / "my corpus, v=2 [é]"


@pytest.fixture
def corpus(root):
    def read(files, name=".", save=str.encode, problems=None, **reading):
        for file, content in files.items():
            (root / file).parent.mkdir(parents=True, exist_ok=True)
            (root / file).write_bytes(save(content))
        return read_corpus(root / name, Reading(**reading), problems)

    return read


def spans(utterances):
    return [(u.id, u.recording, u.start, u.end) for u in utterances]


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_layout_saved_any_way_lists_the_same_utterances(root, corpus, caplog, layout, saved):
    name, files = LAYOUTS[layout]
    encoding = "cp1252" if saved == "code page" else None
    found = corpus(AUDIO | files, name, SAVED[saved], encoding=encoding)
    assert [(u.source, u.text, u.speaker) for u in found] == [
        (str(root / path), text, speaker) for path, text, speaker in ROWS
    ]
    assert spans(found) == [("a1", "a1", 0, None), ("b1", "b1", 0, None)]
    assert not any(u.problem for u in found) and not caplog.text


@pytest.mark.parametrize("name", ["a b.wav", "a b.txt"])
def test_one_recording_is_a_corpus_with_the_transcript_beside_it(root, corpus, name):
    (found,) = corpus({"a b.wav": "", "a b.txt": "yes", "c.wav": ""}, name)
    assert (found.id, found.source, found.text) == ("a_b", str(root / "a b.wav"), "yes")


def test_kaldi_segments_cut_recordings_and_a_bad_one_fails_alone(corpus):
    segments = "s1 a1 0 1,5\ns2 a1 1.5 -1\nx1 a1 2 1\nx2 zz 0 1\nx3 a1 0\nx4 a1 0 nan\n"
    found = corpus(AUDIO | {"wav.scp": KALDI["wav.scp"], "segments": segments})
    assert spans(found[:2]) == [("s1", "a1", 0, 1.5), ("s2", "a1", 1.5, None)]
    causes = [":3: the segment ends", ":4: recording 'zz'", ":5: expected", ":6: 'nan' is not"]
    assert all(cause in u.problem for u, cause in zip(found[2:], causes, strict=True))


def test_kaldi_files_that_disagree_lose_no_utterance(corpus, caplog):
    files = {"wav.scp": "a1 wav/ann/a1.wav\nb gone.wav\nc\nd cat x |\n", "text": "a1\ne yes\n"}
    first, *others = corpus(AUDIO | files)
    assert (first.text, first.problem) == ("", None)
    causes = [
        ":2: no such file: gone.wav",
        ":3: the id is not",
        "allow_pipes",
        "no line in wav.scp",
    ]
    assert all(cause in u.problem for u, cause in zip(others, causes, strict=True))
    assert "no transcript for" in caplog.text


def test_features_come_from_feats_scp_a_folder_or_a_manifest(root, corpus):
    files = {"k/feats.scp": "a raw.ark:14[0:9]\n", "k/raw.ark": "", "n/a.npy": ""}
    (matrix,) = corpus(files, "k")
    assert (matrix.source, matrix.has_features) == (f"{root}/k/raw.ark:14[0:9]", True)
    (array,) = corpus({}, "n")
    assert array.has_features and corpus({"m.csv": "features\nn/a.npy\n"}, "m.csv") == [array]


def test_paths_are_tried_from_the_working_folder_and_in_either_accent_form(
    root, corpus, monkeypatch
):
    files = {"audio/cafe\u0301 1.wav": "", "data/train/wav.scp": "a audio/café 1.wav\n"}
    assert corpus(files, "data/train")[0].problem
    monkeypatch.chdir(root)
    assert corpus({}, "data/train")[0].source == str(root / "audio/cafe\u0301 1.wav")


@pytest.mark.parametrize(
    ("name", "files"),
    [
        (".", {"wav.scp": "a wav/ann/a1.wav\n\na wav/bob/b1.flac\n"}),
        (".", {"etc/x.fileids": "ann/a1\n\nann/a1\n"}),
        ("m.csv", {"m.csv": "id,path\na,wav/ann/a1.wav\na,wav/bob/b1.flac\n"}),
    ],
)
def test_duplicate_id_is_refused_with_both_lines_or_listed(corpus, name, files):
    with pytest.raises(InputError, match=r":3: duplicate id .*, first on line [12]"):
        corpus(AUDIO | files, name)
    problems = []
    assert len(corpus({}, name, problems=problems)) == len(problems) == 1


def test_files_of_one_name_in_two_folders_get_their_paths_as_ids(corpus):
    files = {"ann/1.wav": "", "bob/1.wav": "", "bob/1.mp3": ""}
    assert [(u.id, u.speaker) for u in corpus(files)] == [("ann-1", "ann"), ("bob-1", "bob")]
    manifest = {"m.csv": "path\nann/1.wav\nbob/1.wav\n"}
    assert [u.id for u in corpus(manifest, "m.csv")] == ["ann-1", "bob-1"]


def test_unreadable_transcript_fails_alone_and_absent_files_are_counted(corpus, caplog):
    files = {"a.wav": "", "a.txt": "é", "b.wav": "", "b.txt": "ok", "c.wav": "", "d.txt": "x"}
    bad, good, bare = corpus(files, save=SAVED["code page"])
    assert "a.txt:1: byte 0xE9" in bad.problem and (good.text, bare.text) == ("ok", None)
    assert "no transcript for 1 of 3" in caplog.text and "such as d.txt" in caplog.text


def test_folder_that_links_to_itself_is_walked_once(root, corpus):
    expected = corpus(AUDIO)
    (root / "wav/ann/up").symlink_to(root)
    assert corpus({}) == expected


def test_textgrid_tiers_are_speakers_unless_one_holds_the_words(root, corpus):
    corpus({"a.wav": ""})
    write_textgrid(root / "a.TextGrid", 9, {"Ann Lee": [("hi there", 1, 2)], "bob": [("no", 2, 2)]})
    turns = corpus({})
    assert [(u.speaker, u.text) for u in turns] == [("Ann_Lee", "hi there"), ("bob", "no")]
    assert spans(turns) == [("a-1-0001", "a", 1, 3), ("a-2-0001", "a", 2, 4)]
    words = [("hi", 1, 1), ("sil", 2, 1), ("there", 3, 1)]
    write_textgrid(root / "a.TextGrid", 9, {"words": words, "phones": [("HH", 1, 1)]})
    assert [(u.id, u.text, u.end) for u in corpus({})] == [("a", "hi there", None)]
    # As `align` writes segments that overlap.
    write_textgrid(root / "a.TextGrid", 9, {"words": words, "words 2": [("you", 1.5, 1)]})
    assert [u.text for u in corpus({})] == ["hi you there"]


@pytest.mark.parametrize(
    "manifest",
    [
        "file;start;end\na.wav;0;1,5\na.wav;61,5;63\n",
        "file,start,end\na,00:00:00,0:01.5\na,1:01.5,1:03\n",
        '{"audio_filepath": "a.wav", "offset": 0, "duration": 1.5}\n'
        '{"audio": {"path": "a.wav"}, "offset": 61.5, "duration": 1.5, "text": null}\n',
    ],
)
def test_manifest_rows_may_divide_a_recording(corpus, manifest):
    found = corpus({"clips/a.wav": "", "m": manifest}, "m")
    assert spans(found) == [("a-00000000", "a", 0, 1.5), ("a-00061500", "a", 61.5, 63)]


def test_bad_manifest_row_fails_alone(corpus):
    manifest = "id,path,start\n1,a.wav,\n2,gone.wav,0\n3,,0\n4,a.wav,soon\n5,a.wav,-1\n"
    good, *bad = corpus({"a.wav": "", "m.csv": manifest}, "m.csv")
    causes = [":3: no such file", ":4: the row names no", ":5: the start 'soon'", ":6: the segment"]
    assert not good.problem
    assert all(cause in u.problem for u, cause in zip(bad, causes, strict=True))


@pytest.mark.parametrize(
    ("name", "files", "message"),
    [
        (".", {"notes.md": ""}, "no corpus here"),
        ("trian", {"train/wav.scp": ""}, "Did you mean 'train'"),
        ("train", {"train/wav.scp": "\n"}, "has no utterances"),
        (".", {"train/wav.scp": "", "test/wav.scp": ""}, "name the part.*test.*train"),
        (".", {"dev.tsv": "path\na\n", "test.tsv": "path\nb\n"}, "name the part.*dev.tsv"),
        ("m", {"m": "a.wav,hello\n"}, "m:1: a manifest needs a header row"),
        ("m", {"m": "path,text\na.wav,yes, please\n"}, "m:2: 3 cells, but the header has 2"),
        ("m", {"m": '{"path": "a"}\n{"path": "b",\n'}, "m:2: not valid JSON"),
        ("m.json", {"m.json": '// mine\n{"path": "a"}\n'}, "m.json:1: not valid JSON"),
        ("m", {"m": '[{"path": "a"},\n{"name": "b"}]'}, "m:2: expected an object"),
        ("x", {"x.fileids": "a\n", "x.transcription": "hi (b)\n"}, ":1: the id 'b' is not in"),
    ],
)
def test_unclear_corpus_is_refused_with_its_cause(corpus, name, files, message):
    with pytest.raises(InputError, match=message):
        corpus(files, name)


def listed(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(content)
    return read_corpus(folder, Reading())


def test_a_speaker_whose_name_begins_like_a_tier_keeps_the_other_speakers(tmp_path):
    write_textgrid(tmp_path / "a.TextGrid", 2, {"Smith": [("hi", 0, 1)], "Ortiz": [("no", 1, 1)]})
    found = listed(tmp_path, {"a.wav": ""})
    assert [(u.speaker, u.text) for u in found] == [("Smith", "hi"), ("Ortiz", "no")]


def test_a_recording_does_not_take_the_transcript_of_one_in_another_case(tmp_path):
    found = listed(tmp_path, {"a.wav": "", "A.wav": "", "a.lab": "small"})
    assert {u.id: u.text for u in found} == {"A": None, "a": "small"}


def test_sphinx_spans_belong_to_their_own_files(tmp_path):
    lines = "s1/r 0 100 u1\ns1/r 100 -1 u2\ns2/r 0 100 u3\n"
    found = listed(tmp_path, {"wav/s1/r.wav": "", "wav/s2/r.wav": "", "etc/x.fileids": lines})
    assert [u.recording for u in found] == ["s1/r", "s1/r", "s2/r"]


def test_splits_of_loose_files_are_not_merged(tmp_path):
    with pytest.raises(InputError, match="name the part"):
        listed(tmp_path, {"train/a.wav": "", "test/b.wav": ""})


def test_a_pause_between_turns_is_no_utterance(tmp_path):
    turns = [("hi", 0, 1), ("sil", 1, 1), ("no", 2, 1)]
    write_textgrid(tmp_path / "a.TextGrid", 3, {"Ann": turns})
    found = listed(tmp_path, {"a.wav": ""})
    assert [(u.id, u.text) for u in found] == [("a-0001", "hi"), ("a-0003", "no")]
