"""Transcripts from Whisper, meeting tools and linguists' editors, beside their recordings."""

import io
import json
import zipfile
from xml.etree import ElementTree

import numpy as np
import pytest
import soundfile

import segscore
from segscore.corpora.layouts import read_corpus
from segscore.corpora.transcribed import require_transcripts
from segscore.formats.elan import copy_eaf, read_eaf
from segscore.formats.textgrid import Interval, Tier, write_textgrid
from segscore.settings.runtime import Reading
from segscore.text.transcripts import tokenise

TURNS = [("Ann", 0.0, 1.5, "Good morning, Bob."), ("Bob", 1.5, 3.0, "Yes, café first.")]
WORDS = ["Good", "morning", "Bob", "Yes", "café", "first"]
SEGMENTS = [{"start": a, "end": b, "text": f" {text}", "speaker": who} for who, a, b, text in TURNS]


@pytest.fixture
def read(tmp_path):
    def read(files, audio="a.wav", corpus="", **keys):
        soundfile.write(tmp_path / audio, np.sin(np.arange(3000.0)), 1000, format="WAV")
        for name, content in files.items():
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_corpus(tmp_path / corpus, Reading(**keys))

    return read


def words_of(utterances):
    return [word for each in utterances for word in tokenise(each.text)]


def turns_of(utterances):
    return [(u.speaker, u.start, u.end, u.text) for u in utterances]


def docx(body):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        archive.writestr("word/document.xml", f'<w:document xmlns:w="w">{body}</w:document>')
    return buffer.getvalue()


def paragraphs(*texts):
    return "".join(f"<w:p><w:r><w:t>{text}</w:t></w:r></w:p>" for text in texts)


def vtt(*texts):
    return "WEBVTT\n" + "".join(
        f"\n00:0{n}.000 --> 00:0{n}.900\n{t}\n" for n, t in enumerate(texts)
    )


def eaf(turns=TURNS, link="", more=""):
    slots = tiers = ""
    for n, (who, start, end, text) in enumerate(turns):
        for name, time in ((f"ts{2 * n}", start), (f"ts{2 * n + 1}", end)):
            slots += f'<TIME_SLOT TIME_SLOT_ID="{name}" TIME_VALUE="{round(1000 * time)}"/>'
        tiers += f"""
        <TIER TIER_ID="line {n}" PARTICIPANT="{who}"><ANNOTATION><ALIGNABLE_ANNOTATION
          ANNOTATION_ID="a{n}" TIME_SLOT_REF1="ts{2 * n}" TIME_SLOT_REF2="ts{2 * n + 1}">
          <ANNOTATION_VALUE>{text}</ANNOTATION_VALUE></ALIGNABLE_ANNOTATION></ANNOTATION></TIER>"""
    return f"""<ANNOTATION_DOCUMENT><HEADER><MEDIA_DESCRIPTOR MEDIA_URL="file:///x/a.wav" {link}/>
    </HEADER><TIME_ORDER>{slots}</TIME_ORDER>{tiers}{more}<LOCALE/></ANNOTATION_DOCUMENT>"""


def dependent(name, text):
    return f"""<TIER TIER_ID="{name}" PARENT_REF="line 0" PARTICIPANT="Ann"><ANNOTATION>
    <REF_ANNOTATION ANNOTATION_ID="{name}1" ANNOTATION_REF="a0">
    <ANNOTATION_VALUE>{text}</ANNOTATION_VALUE></REF_ANNOTATION></ANNOTATION></TIER>"""


WHISPER_CPP = [
    {"offsets": {"from": 1000 * a, "to": 1000 * b}, "text": text} for _, a, b, text in TURNS
]
WHISPER_TSV = "start\tend\ttext\n0\t1500\tGood morning, Bob.\n1500\t3000\tYes, café first.\n"
WHISPER = {
    "a.json": json.dumps({"segments": [*SEGMENTS, {"start": 3, "end": 4, "text": "[Music]"}]}),
    "a.wav.json": json.dumps({"transcription": WHISPER_CPP}, indent=1),
    "a.tsv": WHISPER_TSV,
    "a.txt": '"Text"\tStart \tEnd\tnote\n'
    + "".join(f'"{t}"\t{a}\t{b}\t\n' for _, a, b, t in TURNS),
}


@pytest.mark.parametrize("name", WHISPER)
@pytest.mark.parametrize("corpus", ["", "a.wav", "the transcript"])
def test_whispers_segments_are_one_transcript_with_hints(read, caplog, name, corpus):
    (found,) = read({name: WHISPER[name]}, corpus=corpus.replace("the transcript", name))
    assert list(found.cues) == [turn[1:] for turn in TURNS] and not found.is_segment
    assert not caplog.text


def test_whispers_json_stands_for_its_text_file_until_that_is_corrected(read):
    files = {"a.json": WHISPER["a.json"], "a.txt": "Good morning, Bob.\nYes, café first.\n"}
    assert read(files)[0].original.endswith("a.json")
    (found,) = read(files | {"a.txt": "Good evening, Bob."})
    assert (found.text, found.original) == ("Good evening, Bob.", None)


SAME_WORDS = {
    "display names": (
        "a.vtt",
        vtt("bob’s iPhone: Good morning, Bob.", "Lee, A (QA): Yes, café first."),
    ),
    "Zoom's captions": (
        "a.txt",
        "[ann's iPad] 10:15:02\nGood morning, Bob.\n\n[Lee, Bob] 10:15:04\nYes, café first.\n",
    ),
    "Teams": (
        "a.docx",
        docx(
            paragraphs("Weekly sync", "4 May 2026, 9:00am", "3s", "Ann started transcription")
            + paragraphs("Lee, Ann (Sales)   0:00", TURNS[0][3], "bob   0:01", TURNS[1][3])
            + paragraphs("Ann stopped transcription")
        ),
    ),
    "older Teams": (
        "a.docx",
        docx(
            paragraphs("0:0:0.0 --> 0:0:1.500", "Lee, Ann", TURNS[0][3])
            + paragraphs("0:0:1.500 --> 0:0:3.0", "bob", TURNS[1][3])
        ),
    ),
    "tracked changes": (
        "a.docx",
        docx(
            "<w:p><w:r><w:t>Good </w:t></w:r><w:del><w:r><w:delText>night</w:delText></w:r></w:del>"
            "<w:ins><w:r><w:t>morn</w:t><w:t>ing</w:t><w:br/><w:t>Bob.</w:t></w:r></w:ins></w:p>"
            + paragraphs("Yes, cafe\u0301 first.")
        ),
    ),
    "a table in Word": (
        "a.docx",
        docx(
            "".join(
                f"<w:tr><w:tc>{paragraphs(who)}</w:tc><w:tc>{paragraphs(text)}</w:tc></w:tr>"
                for who, _, _, text in TURNS
            )
        ),
    ),
    "CHAT without times": (
        "a.txt",
        "@Begin\n*ANN:\t<Good morning> [>] (.) &=laughs\n\tBob@n +...\n"
        "%mor:\tadj|good\n\tn|morning\n"
        "*BOB:\t+< Ye:s [: yeah] 0the café@s:fra first(ly) . [+ imit]\n@End\n",
    ),
    "rolling captions": (
        "a.vtt",
        vtt("Good", "Good\nmorning", "Good\nmorning\nBob", "morning\nBob\nYes, café first"),
    ),
}


@pytest.mark.parametrize("kind", SAME_WORDS)
def test_only_what_was_said_is_read(read, caplog, kind):
    assert words_of(read(dict([SAME_WORDS[kind]]))) == WORDS and not caplog.text


def test_a_refrain_and_a_colon_in_speech_are_kept(read):
    assert len(words_of(read({"a.vtt": vtt("go on", "go on", "go on", "go on\nnow")}))) == 9
    assert len(words_of(read({"a.vtt": vtt("it was this: rain", "and then", "more rain")}))) == 8


SAME_TURNS = {
    "a.normalized.txt": "Exported on Monday\nTier\tBegin\tEnd\tText\n"
    + "".join(f'"{w}"\t{a}\t{b}\t'.replace(".", ",") + f'"{t}"\n' for w, a, b, t in TURNS),
    "a.eaf": eaf(),
    "a.cha": "@UTF8\n"
    + "".join(f"*{w}:\t{t[:-1]} . \x15{a * 1000:.0f}_{b * 1000:.0f}\x15\n" for w, a, b, t in TURNS),
    "a.txt": "".join(
        f"t{w}\t{w}\t00:00:0{a}00\t{a}\t00:00:0{b}00\t{b}\t00:00:01.500\t1.5\t{t}\n"
        for w, a, b, t in TURNS
    ),
    "a.tsv": "".join(f"{w}\t\t{a * 1000:.0f}\t{b * 1000:.0f}\t1500\t{t}\n" for w, a, b, t in TURNS),
    "a.lab": "".join(
        f"{w}\t{a}\t{a * 1000:.0f}\t{b}\t{b * 1000:.0f}\t{t}\n" for w, a, b, t in TURNS
    ),
}


@pytest.mark.parametrize("name", SAME_TURNS)
def test_each_timed_turn_is_an_utterance_of_its_speaker(read, caplog, name):
    assert turns_of(read({name: SAME_TURNS[name]})) == TURNS and not caplog.text


def test_chat_keeps_repetitions_and_fillers_and_marks_unclear_speech(read):
    chat = "*CHI:\t&-um <I want> [/] I want xxx ice+cream .\n"
    assert read({"a.cha": chat})[0].text == "um I want I want [unintelligible] ice cream."


def test_elans_dependent_tiers_are_not_speech_unless_named_so_or_chosen(read, caplog):
    files = {"a.eaf": eaf(more=dependent("french", "bonjour"))}
    assert turns_of(read(files)) == TURNS and "'french' is ignored" in caplog.text
    assert turns_of(read(files, tiers="French")) == [("Ann", 0, 1.5, "bonjour")]
    assert turns_of(read(files, tiers="x, line*")) == TURNS
    assert "names none of its tiers: 'line 0'" in read(files, tiers="x")[0].problem
    toolbox = eaf([("Ann", 0, 1.5, "story.001")], more=dependent("tx@Ann", "Good morning"))
    assert turns_of(read({"a.eaf": toolbox})) == [("Ann", 0, 1.5, "Good morning")]


@pytest.mark.parametrize("other", ["xds@MA1", "translation", "MA1_gloss", "ft@Ann"])
def test_codes_and_translations_in_a_textgrid_are_not_a_speaker(read, tmp_path, caplog, other):
    write_textgrid(tmp_path / "a.TextGrid", 3, {"MA1": [("hello", 0, 1)], other: [("A", 0, 1)]})
    assert turns_of(read({})) == [("MA1", 0, 1, "hello")] and other in caplog.text


def test_a_copy_of_an_elan_file_keeps_its_tiers_and_its_offset(tmp_path):
    source, copy, media = tmp_path / "a.eaf", tmp_path / "b.eaf", tmp_path / "a.wav"
    source.write_text(eaf(link='TIME_ORIGIN="250"'), "utf-8")
    tiers = read_eaf(source, media)
    assert tiers[1].intervals == (Interval(TURNS[1][3], 1.75, 3.25),)
    added = Tier("line 0", (Interval("<a> & b", 0.5, 0.75),), "Ann")
    copy_eaf(source, copy, [added], media)
    assert read_eaf(copy, media) == [*tiers, added._replace(name="line 0 2")]
    order = [child.tag for child in ElementTree.parse(copy).getroot()]
    assert order == ["HEADER", "TIME_ORDER", *["TIER"] * 3, "LINGUISTIC_TYPE", "LOCALE"]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.eaf", eaf()[:400], "the XML is damaged or cut short"),
        ("a.eaf", '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "it defines a document type"),
        ("a.eaf", "<a>" * 300 + "</a>" * 300, "nested over"),
        ("a.docx", b"\xd0\xcf\x11\xe0", "save it as plain text"),
        ("a.json", WHISPER["a.json"][:-9], "a.json:1: not valid JSON"),
        ("a.json", '{"segments": [{"text": "a", "start": NaN}]}', "segment 1 needs a start"),
        ("a.txt", SAME_TURNS["a.tsv"] + "Ann\t\tn/a\t9\tno\n", "a.txt:3: expected a tier"),
        ("a.tsv", WHISPER_TSV + "soon\t9\tno\n", "a.tsv:4: 'soon' is not a number"),
    ],
    ids=range(8),
)
def test_an_unusable_transcript_fails_its_recording_with_the_cause(read, name, content, cause):
    assert cause in read({name: content})[0].problem


@pytest.mark.parametrize(
    ("audio", "name"),
    [
        ("GMT20260504-090000_Recording.m4a", "GMT20260504-090000_Recording.transcript.vtt"),
        ("GMT20260504-090000_Recording_640x360.mp4", "GMT20260504-090000_Recording.cc.vtt"),
        ("Sync-20260504_090000-Meeting Recording.mp4", "Sync.vtt"),
        ("Sync.mp4", "Sync-en-US.vtt"),
    ],
)
def test_a_meetings_files_are_paired_by_their_own_names(read, caplog, audio, name):
    files = {name: vtt("hello"), "other.vtt": vtt("no")}
    for corpus in (audio, name):
        assert words_of(read(files, audio, corpus)) == ["hello"]
    assert not caplog.text and words_of(read(files, audio)) == ["hello"]


def test_one_recording_takes_the_one_file_of_captions_with_a_warning(read, caplog):
    assert words_of(read({"audio_transcript.vtt": vtt("hello")}, "audio_only.m4a")) == ["hello"]
    assert "taken for the transcript" in caplog.text


@pytest.mark.parametrize("corpus", ["", "a.wav"])
@pytest.mark.parametrize("name", ["a.rtf", "a.json", "a.trs"])
def test_a_file_that_could_be_the_transcript_is_named(read, caplog, name, corpus):
    assert read({name: '{"title": "x"}'}, corpus=corpus)[0].text is None and name in caplog.text


def test_a_job_that_has_no_transcripts_says_why_one_was_not_read(read):
    with pytest.raises(segscore.InputError, match=r"a\.txt:1: .*encoding=cp1252"):
        require_transcripts(read({"a.txt": "“hello”".encode("cp1252")}), "align", None)


def test_media_that_is_passed_over_is_named(read, caplog):
    files = {"b.ts": b"", "c.m2ts": b"", "d.vob": b"", "e.bak": b"fLaC", "f.webp": b"RIFF1234WEBP"}
    assert [u.id for u in read(files)] == ["a", "b", "c"]
    assert "d.vob and 1 more: left out" in caplog.text


def test_speechbrains_manifests_are_read_from_below_their_data(read, tmp_path):
    (tmp_path / "results/save").mkdir(parents=True)
    span = {"file": "{data_root}/a.wav", "start": 500, "stop": 2000}
    rows = {"u1": {"wav": "a.wav", "length": 3, "words": "A"}, "u2": {"wav": span, "words": "B"}}
    for indent in (None, 2):
        found = read({"m.json": json.dumps(rows, indent=indent)}, corpus="m.json")
        assert [(u.id, u.start, u.end, u.text) for u in found] == [
            ("u1", 0, None, "A"),
            ("u2", 0.5, 2, "B"),
        ]
    table = {"results/save/m.csv": "ID,wav,wrd\nu1,$data_root/a.wav,A\nu2,$data_root/b.wav,B\n"}
    there, absent = read(table, corpus="results/save/m.csv")
    assert (
        there.source == str(tmp_path / "a.wav") and "that $data_root stands for" in absent.problem
    )


def test_align_writes_whisperx_json_and_a_copy_of_an_elan_file(tmp_path, demo, demo_model):
    said = read_corpus(demo / "test", Reading())[0]
    samples, rate = soundfile.read(said.source)
    written = said.text.capitalize() + "!"
    segment = {"start": 0, "end": 1, "text": written, "speaker": "S1", "avg_logprob": -0.2}
    (corpus := tmp_path / "corpus").mkdir()
    for name in "ab":
        soundfile.write(corpus / f"{name}.wav", samples, rate)
    (corpus / "a.json").write_text(json.dumps({"segments": [segment], "language": "en"}))
    (corpus / "b.eaf").write_text(eaf([("Ann", 0, len(samples) / rate, written)]))
    segscore.align(demo_model, corpus, out=tmp_path / "out", threads=1)

    lines = [line.split() for line in (tmp_path / "out/words.ctm").read_text().splitlines()]
    starts = {name: [float(line[2]) for line in lines if line[0] == name] for name in "ab"}
    result = json.loads((tmp_path / "out/whisperx/a.json").read_text())
    words = result["word_segments"]
    assert [(w["word"], w["speaker"]) for w in words] == [(w, "S1") for w in written.split()]
    assert [word["start"] for word in words] == pytest.approx(starts["a"], abs=0.002)
    times = {"start": words[0]["start"], "end": words[-1]["end"]}
    assert result["segments"] == [segment | times | {"words": words}] and result["language"] == "en"
    own, words, phones = read_eaf(tmp_path / "out/elan/b.eaf", corpus / "b.wav")
    assert (own.intervals[0].text, words.name, phones.speaker) == (written, "words", "Ann")
    assert [word.start for word in words.intervals] == pytest.approx(starts["b"], abs=0.002)

    (corpus / "a.json").write_text(json.dumps({"segments": [segment | {"speaker": "S2"}]}))
    with pytest.raises(segscore.InputError, match="transcripts"):
        segscore.align(demo_model, corpus, out=tmp_path / "out", threads=1)
