"""Manifests, lists and Kaldi tables as other tools write them: times, channels and transcripts."""

import gzip
import json

import numpy as np
import pytest
import soundfile

from segscore.audio.reading import read_samples
from segscore.corpora.layouts import read_corpus
from segscore.errors import InputError
from segscore.formats.textgrid import write_textgrid
from segscore.settings.runtime import Reading

RATE = 8000
LEFT, RIGHT = np.random.default_rng(0).integers(-9999, 9999, (2, 4 * RATE)) / 32768


@pytest.fixture
def corpus(tmp_path):
    """`call.wav` has two channels and `a.wav` one. A file given as None is a copy of `a.wav`."""

    def read(files, name=".", **reading):
        for file, content in files.items():
            (path := tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
            if content is None:
                samples = np.stack([LEFT, RIGHT], 1) if path.stem == "call" else LEFT
                soundfile.write(path, samples, RATE)
            elif isinstance(content, dict):
                write_textgrid(path, 4, content)
            else:
                text = content if isinstance(content, str) else "\n".join(map(json.dumps, content))
                path.write_bytes(
                    gzip.compress(text.encode()) if file[-3:] == ".gz" else text.encode()
                )
        return read_corpus(tmp_path / name, Reading(**reading))

    return read


def spans(utterances):
    assert not [u.problem for u in utterances if u.problem]
    return [(u.start, u.end) for u in utterances]


def texts(utterances):
    assert not [u.problem for u in utterances if u.problem]
    return {u.id: u.text for u in utterances}


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("onset,offset", "1,2.5"),
        ("offset,Onset", "2.5,1"),
        ("offset,duration", "1,1.5"),
        ("Begin Time (s),End Time (s)", "1,2.5"),
        ("start_ms,end_ms", "1000,2500"),
        ("startMs,durationMs", "1000,1500"),
        ("start_sec,stop_sec", "1,2.5"),
        ("tmin,tmax", "1,2.5"),
        ("from,to", "00:00:01.000,00:00:02.500"),
        ("segment_start,segment_end", "1s,2.5s"),
        ("start_sample,end_sample", "8000,20000"),
        ("duration,start,stop", "1.5,8000,20000"),  # SpeechBrain's
        ("start,end,duration", "1,2.5,1.5"),
    ],
)
def test_the_usual_spellings_of_start_and_end(corpus, caplog, header, cells):
    files = {"a.wav": None, "m.csv": f"file,{header},text\na.wav,{cells},yes\n"}
    assert spans(corpus(files, "m.csv")) == [(1, 2.5)] and not caplog.text


@pytest.mark.parametrize(
    ("header", "cells", "span", "said"),
    [
        (
            "start_frame,end_frame",
            "100,250",
            (0, None),
            "'start_frame', 'end_frame' may hold times",
        ),
        ("début,fin", "1,2.5", (0, None), "'début', 'fin' may hold times"),
        ("timestamp", "00:01.5", (0, None), "'timestamp' may hold times"),
        ("start,length", "1,1.5", (1, None), "'length' may hold times"),
        ("start,end,offset", "1,2.5,7", (1, 2.5), "'offset' may hold times"),
        ("start,end,duration", "1,2.5,3", (1, 2.5), "durations are not its ends less its starts"),
        ("end", "2.5", (0, 2.5), "an end and no start begins at 0"),
        ("start,end", ",2.5", (0, 2.5), "an end and no start begins at 0"),
        ("end,duration", "2.5,1.5", (1, 2.5), "an end and no start"),
        ("begin_time,end_time", "100,104", (0, None), "cut to its times already"),
    ],
)
def test_no_time_is_passed_over_in_silence(corpus, caplog, header, cells, span, said):
    files = {"a.wav": None, "m.csv": f"file,{header},text\na.wav,{cells},yes\n"}
    assert spans(corpus(files, "m.csv")) == [span] and said in caplog.text


@pytest.mark.parametrize(
    ("header", "cause"),
    [("start,offset", "a start or an end"), ("anfang,end", "an end but no start")],
)
def test_times_that_can_be_read_in_two_ways_are_refused(corpus, header, cause):
    with pytest.raises(InputError, match=cause):
        corpus({"a.wav": None, "m.csv": f"file,{header}\na.wav,1,2.5\n"}, "m.csv")


def test_columns_that_only_sound_like_times_raise_no_doubt(corpus, caplog):
    table = "path,from,to,gender,sentence,up_votes,down_votes,n_frames\na.wav,en,de,f,yes,1,2,400\n"
    assert spans(corpus({"a.wav": None, "m.csv": table}, "m.csv")) == [(0, None)]
    assert not caplog.text


def test_nemo_names_its_files_in_two_ways_and_may_leave_out_an_offset_of_0(corpus, caplog):
    rows = [
        {"audio_filename": "a.wav", "duration": 1, "text_filepath": "first.trans"},
        {"audio_filepath": "a.wav", "duration": 2, "offset": 1, "normalized_text": "no"},
    ]
    found = corpus({"a.wav": None, "first.trans": "yes\n", "m.json": rows}, "m.json")
    assert spans(found) == [(0, 1), (1, 3)] and [u.text for u in found] == ["yes", "no"]
    assert not caplog.text


@pytest.mark.parametrize(("duration", "warned"), [(3.9, False), (1.5, True), (60, True)])
def test_a_duration_far_from_the_files_is_noticed(corpus, caplog, duration, warned):
    rows = [{"audio_filepath": "a.wav", "duration": duration}]
    (found,) = corpus({"a.wav": None, "m.json": rows}, "m.json")
    assert len(read_samples(found, Reading())[0]) == 4 * RATE
    assert (f"a duration of {duration} s, but it lasts 4.00 s" in caplog.text) == warned


def recording(name, *sources):
    listed = [{"type": "file", "channels": own, "source": file} for file, own in sources]
    return {"id": name, "sources": listed, "sampling_rate": RATE, "duration": 4.0}


def supervision(name, start, channel):
    fields = {"recording_id": "r", "start": start, "duration": 1.0, "channel": channel}
    return {"id": name, **fields, "text": name, "speaker": name.upper()}


CALL = recording("r", ("call.wav", [0, 1]))
PAIR = {"x_recordings_dev.jsonl.gz": [CALL]}
PAIR["x_supervisions_dev.jsonl.gz"] = [supervision("u", 1, 0), supervision("v", 1, 1)]
CUTS = [
    {"id": "c", "start": 0.25, "duration": 3, "channel": side, "recording": CALL, "type": "MonoCut"}
    | {"supervisions": [supervision(name, 0.75, side)]}
    for side, name in enumerate("uv")
]
KALDI = {"wav.scp": "r call.wav"}
TWO_SIDES = {
    "Kaldi's segments": (".", KALDI | {"segments": "u r 1 2 0\nv r 1 2 1\n"}),
    "reco2file_and_channel": (
        ".",
        {
            "wav.scp": "r-A call.wav\nr-B call.wav",
            "segments": "u r-A 1 2\nv r-B 1 2\n",
            "reco2file_and_channel": "r-A r 1\nr-B r 2\n",
        },
    ),
    **{
        f"manifest of {a} and {b}": (
            "m",
            {"m": f"file,start,end,channel\nr,1,2,{a}\nr,1,2,{b}\n".replace("\nr", "\ncall")},
        )
        for a, b in ("01", "12", "AB", ("left", "right"))
    },
    "Lhotse's folder": (".", PAIR),
    "Lhotse's recordings": ("x_recordings_dev.jsonl.gz", PAIR),
    "Lhotse's cuts": ("cuts.jsonl", {"cuts.jsonl": CUTS}),
    "Lhotse's cuts as a list": ("cuts.json", {"cuts.json": json.dumps(CUTS, indent=2)}),
}


@pytest.mark.parametrize("kind", TWO_SIDES)
def test_each_side_of_a_call_is_read_from_its_own_channel(corpus, caplog, kind):
    name, files = TWO_SIDES[kind]
    found = corpus(files | {"call.wav": None}, name)
    assert spans(found) == [(1, 2), (1, 2)] and not caplog.text
    for utterance, side in zip(found, (LEFT, RIGHT), strict=True):
        assert np.array_equal(read_samples(utterance, Reading())[0], side[RATE : 2 * RATE])
    (file, first), (same, second) = (utterance.ctm_name for utterance in found)
    assert file == same and first + second == ("AB" if "A and" in kind else "12")


def test_a_column_of_other_channels_is_ignored_and_a_doubtful_one_is_noticed(corpus, caplog):
    for label in ("TED", "7"):
        (found,) = corpus({"a.wav": None, "m": f"file,channel\na.wav,{label}\n"}, "m")
        assert found.channel is None and not found.problem and not caplog.text
    (found,) = corpus({"call.wav": None, "m": "file,channel\ncall.wav,1\n"}, "m")
    assert found.channel == 1 and "counted from 0" in caplog.text


def test_lhotse_finds_a_channels_own_file_and_fails_what_only_lhotse_can_make(corpus, tmp_path):
    apart = recording("r", ("a.wav", [0]), ("b.wav", [1]))
    faster = apart | {"transforms": [{"name": "Speed", "kwargs": {"factor": 1.1}}]}
    remote = apart | {"sources": [{"type": "url", "channels": [0, 1], "source": "s3://x/y"}]}
    cuts = [
        CUTS[1] | {"recording": apart},
        CUTS[0] | {"id": "w", "recording": faster},
        CUTS[0] | {"id": "x", "recording": remote},
        {"id": "y", "tracks": [{"cut": cut} for cut in CUTS], "type": "MixedCut"},
    ]
    good, *bad = corpus({"a.wav": None, "b.wav": None, "cuts.jsonl": cuts}, "cuts.jsonl")
    assert (good.source, good.channel, good.speaker) == (str(tmp_path / "b.wav"), None, "V")
    causes = [":2: the transform 'Speed'", ":3: a source of type 'url'", ":4: a mixed cut"]
    assert all(cause in u.problem for u, cause in zip(bad, causes, strict=True))


METADATA = "file_name,transcription\n{0}a.wav,yes\n{0}b.wav,no\n"
HUGGING_FACE = {
    "beside": ("data/train", {"data/train/metadata.csv": METADATA.format("")}),
    "below": (".", {"data/train/metadata.csv": METADATA.format("")}),
    "above": (".", {"metadata.csv": METADATA.format("data/train/")}),
    "above its splits": (
        "data/train",
        {
            "data/test/c.wav": None,
            "metadata.csv": METADATA.format("data/train/") + "data/test/c.wav,x",
        },
    ),
    "JSON": (
        "data",
        {
            "data/metadata.jsonl": [
                {"speech_file_name": f"train/{n}.wav", "text": t}
                for n, t in (("a", "yes"), ("b", "no"))
            ]
        },
    ),
}


@pytest.mark.parametrize("kind", HUGGING_FACE)
def test_hugging_face_audio_folder(corpus, caplog, kind):
    name, files = HUGGING_FACE[kind]
    found = corpus(files | {"data/train/a.wav": None, "data/train/b.wav": None}, name)
    assert texts(found) == {"a": "yes", "b": "no"} and not caplog.text


def test_hugging_face_metadata_may_be_parquet(corpus, tmp_path):
    pyarrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")
    table = pyarrow.table({"file_name": ["a.wav"], "text": ["yes"], "start": [0.5], "end": [2]})
    parquet.write_table(table, tmp_path / "metadata.parquet")
    found = corpus({"a.wav": None})
    assert texts(found) == {"a": "yes"} and spans(found) == [(0.5, 2)]


LISTS = {
    "metadata.csv": 'a|"Yes, 2|"Yes, two\nb|no|no\n',
    "transcripts.txt": 'a "Yes, two\nb no\n',
    "text": 'b.wav\tno\na.wav\t"Yes, two\n',
    "labels.csv": 'a,"""Yes, two"\nb,no\n',
    "sentences.csv": 'id,text\na,"""Yes, two"\nb,no\n',
    "filelist_text.txt": 'wavs/a.wav|"Yes, two\nwavs/b.wav|no\n',
    "etc/txt.done.data": '( a "\\"Yes, two" )\n( b "no" )\n',
    "all.trn": '<s> "Yes, two </s> (a)\nno (b)\n',
}


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("name", LISTS)
def test_one_list_transcribes_a_folder(corpus, name, named):
    files = {
        "wavs/a.wav": None,
        "wavs/b.wav": None,
        "README.txt": "a small corpus",
        name: LISTS[name],
    }
    assert texts(corpus(files, name if named else ".")) == {"a": '"Yes, two', "b": "no"}


def test_each_speakers_list_is_of_that_speakers_recordings(corpus):
    files = {f"{who}/1.wav": None for who in "xy"} | {
        f"{who}/prompts.txt": f"1 {who}" for who in "xy"
    }
    assert texts(corpus(files)) == {"x-1": "x", "y-1": "y"}


@pytest.mark.parametrize("line", ["a|ann|yes please", "a 0.5 1.5 yes", "a,0.5,1.5,yes"])
def test_list_with_other_columns_needs_a_header(corpus, caplog, line):
    with pytest.raises(InputError, match="several columns, so it needs a header"):
        corpus({"a.wav": None, "transcripts.txt": line}, "transcripts.txt")
    assert texts(corpus({})) == {"a": None} and "needs a header" in caplog.text


def test_recordings_that_a_folders_manifest_or_list_leaves_out_are_counted(corpus, caplog):
    corpus({"x/a.wav": None, "x/b.wav": None, "x/m.csv": "path,text\na.wav,yes\n"}, "x")
    assert "1 recordings are not in its manifest" in caplog.text
    corpus({"y/a.wav": None, "y/b.wav": None, "y/text.txt": "a yes\nc no\n"}, "y")
    assert "no transcript for 1 of 2" in caplog.text and "such as 'c'" in caplog.text


HI, NO = [("hi", 0, 1)], [("no", 2, 1)]


@pytest.mark.parametrize(
    ("tiers", "said", "ignored"),
    [
        ({"transcript": HI, "Transcript ": NO}, ["hi", "no"], None),
        ({"words": [], "ann": HI}, ["hi"], None),
        ({"text": [("sil", 0, 4)], "words": HI}, ["hi"], None),
        ({"sentence": HI, "words": HI, "phones": HI}, ["hi"], None),
        ({"sentence": HI, "words": HI + NO}, ["hi"], "words"),
        ({"text": HI, "Interviewer": NO}, ["hi"], "Interviewer"),
        ({"words": HI, "bob": NO}, ["hi"], "bob"),
        ({"ann": HI, "notes": NO}, ["hi"], "notes"),
    ],
)
def test_no_labelled_tier_is_dropped_without_a_word(corpus, caplog, tiers, said, ignored):
    files = {"a.wav": None, "a.TextGrid": tiers, "b.wav": None, "b.TextGrid": tiers}
    assert [u.text for u in corpus(files)] == said * 2
    assert len(caplog.records) == bool(ignored)
    assert not ignored or f"and 1 more: the labelled tier '{ignored}' is ignored" in caplog.text


@pytest.mark.parametrize(
    "files",
    [
        {"a.lab": " \n", "a.txt": "hi"},
        {"a.txt": "", "a.TextGrid": {"words": HI}},
        {"a.TextGrid": {"words": []}, "a.en.srt": "1\n00:00:00,000 --> 00:00:01,000\nhi\n"},
        {"a.txt": "...", "x.trans.txt": "a hi"},
        {"a.txt": "", "transcripts.txt": "a hi"},
        {"a.txt": "", "m.csv": "path,text,sentence\na.wav,,hi"},
    ],
)
def test_an_empty_transcript_never_outranks_a_full_one(corpus, files):
    assert texts(corpus(files | {"a.wav": None})) == {"a": "hi"}


def test_kaldi_entry_may_point_into_an_archive(corpus, tmp_path):
    corpus({"a.wav": None})
    (tmp_path / "wav.ark").write_bytes(b"u " + (tmp_path / "a.wav").read_bytes() + b"v RIFF")
    (found,) = corpus({"wav.scp": "u wav.ark:2", "segments": "s u 1 2"})
    assert np.array_equal(read_samples(found, Reading())[0], LEFT[RATE : 2 * RATE])
