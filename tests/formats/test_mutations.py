"""Any damage to a good file gives a result or an `InputError`, never another exception."""

import contextlib
import gzip
import io
import random
import struct

import numpy as np
import pytest
import soundfile

from segscore.errors import InputError
from segscore.formats.arpa import read_arpa
from segscore.formats.audio import read_audio
from segscore.formats.corpus import read_corpus
from segscore.formats.jsgf import read_jsgf
from segscore.formats.lexicon import read_lexicon
from segscore.formats.matrices import read_features
from segscore.formats.tables import read_table
from segscore.formats.transcripts import tokenise
from segscore.formats.utterances import Utterance
from segscore.graphs.grammars import grammar_graph
from segscore.graphs.lm_graph import LmGraph
from segscore.graphs.senses import sense_parser
from segscore.models.context import ContextDependency, chain
from segscore.settings.runtime import Reading

ROUNDS = 150
SPLINTERS = [
    *(char.encode() for char in "\n\r\t \0\"',;:|\\/#()[]{}<>*+=$-.09é好²\u0301\u3000\u2028\ufeff"),
    *(b"\xff", b"\xff\xff\xff\x7f", b"\0\0\0\0", b"nan", b"-inf", b"1e999", b"9" * 5000, b"../"),
    *(b"null", b"\\ud800", b"\\u0000", b'""', b"~"),
]
LEXICON = "a 0.5 AH0\na(2)\t1.0\t0.1\t1\t1\tEY1 # note\nb\t/B IY/\n好 hao3 nǚér\n"
ARPA = (
    "\\data\\\nngram 1=4\nngram 2=2\n\\1-grams:\n-99 <s> -1\n-1 </s>\n-1 a -0.5\n-1 b\n"
    "\\2-grams:\n-0.5 <s> a\n-0.2 a b\n\\end\\\n"
)


def mutated(content, rng):
    content = bytearray(content)
    for _ in range(rng.randint(1, 4)):
        # Headers decide the most, so half of the damage falls there.
        at = rng.randint(0, min(len(content), rng.choice([128, len(content)])))
        piece = rng.choice(
            [rng.choice(SPLINTERS)] * 3 + [rng.randbytes(1), b"", content[at // 2 : at]]
        )
        content[at : at + rng.choice([0, 1, len(piece), len(piece), rng.randint(0, 40)])] = piece
    return content[: rng.randint(0, len(content))] if rng.random() < 0.1 else content


def sound(container, subtype=None, channels=1):
    samples = np.sin(np.arange(6000 * channels) / 9).reshape(-1, channels) / 2
    soundfile.write(buffer := io.BytesIO(), samples, 16000, subtype, format=container)
    return buffer.getvalue()


def npy():
    np.save(buffer := io.BytesIO(), np.ones((3, 2), np.float32))
    return buffer.getvalue()


def use_audio(path):
    for start in (0, 0.1):
        samples, _ = read_audio(Utterance("u", path, start=start), Reading())
        assert samples.ndim == 1 and np.abs(samples).max() <= 1


def use_features(path):
    features = read_features(Utterance("u", path, kind="matrix"))
    assert features.ndim == 2 and features.size and np.isfinite(features).all()


def use_corpus(path):
    folder = path.name in ("segments", "text", "utt2spk")
    utterances = read_corpus(path.parent if folder else path, Reading())
    assert len({u.id for u in utterances}) == len(utterances)
    for u in utterances:
        assert u.id.split() == [u.id]
        assert u.problem or (u.source and 0 <= u.start < (u.end or np.inf))
        " ".join([u.id, u.recording, u.speaker or "", *tokenise(u.text or "")]).encode()


def use_lexicon(path):
    lexicon = read_lexicon(path, problems=[])
    for word, variants in lexicon.without_stress().entries.items():
        assert word.split() == [word] and all(v.phones and v.weight <= 0 for v in variants)
    lexicon.in_units("pinyin", [])
    tokenise(path.read_bytes().decode(errors="ignore"), lexicon)


def use_arpa(path):
    lexicon = read_lexicon(path.with_name("words"))
    context = ContextDependency.plain((phone, chain([2])) for phone in lexicon.phones)
    graph = LmGraph.build(read_arpa(path), lexicon, context).weighted(1, 0, 10**6).graph
    assert np.isfinite(graph.weights).all()


def use_grammar(path):
    graph = grammar_graph(read_jsgf(path), read_lexicon(path.with_name("words")))
    assert all(-np.inf < arc.weight <= 1e-9 for arc in graph.arcs)
    sense_parser(graph)(["a", "b"])


SAMPLES = {
    "a.wav": (use_audio, sound("WAV", channels=2)),
    "float.wav": (use_audio, sound("WAV", "FLOAT")),
    "a.flac": (use_audio, sound("FLAC")),
    "a.sph": (use_audio, sound("NIST")),
    "a.mp3": (use_audio, sound("MP3")),
    "a.ogg": (use_audio, sound("OGG")),
    "a.npy": (use_features, npy()),
    "binary.ark": (use_features, b"\0BFM " + struct.pack("<bibi4f", 4, 2, 4, 2, 1, 2, 3, 4)),
    "small.ark": (use_features, b"\0BCM " + struct.pack("<ffii4H2B", 0, 1, 2, 1, *range(6))),
    "text.ark": (use_features, b"[ 1 2\n 3 4 ]\n"),
    "wav.scp": (use_corpus, "r r.wav\nq sox x -t wav - |\n"),
    "feats.scp": (use_corpus, "u r.wav:12[0:3,1:2]\nv r.wav\n"),
    "segments": (use_corpus, "u r 0 1.5\nv r 1.5 -1\n"),
    "text": (use_corpus, "r Yes, it’s 好\n"),
    "utt2spk": (use_corpus, "r ann\n"),
    "x.fileids": (use_corpus, "r\nr 10 200 cut\n"),
    "x.transcription": (use_corpus, "<s> A(2) </s> (r -12)\n"),
    "m.csv": (use_corpus, 'id,path,text,start,end\nu,r.wav,"a, ""b""",0,1:02.5\nv,r,c,,\n'),
    "m.tsv": (use_corpus, 'client_id\tpath\tsentence\nann\tr.wav\t"Yes\n'),
    "m.jsonl": (
        use_corpus,
        '{"audio": {"path": "r.wav"}, "offset": 1, "duration": 2, "text": "a"}\n',
    ),
    "m.json": (use_corpus, '[{"id": 1, "path": "r.wav", "speaker": "ann"}]'),
    "r.lab": (use_corpus, "0 1000 sil\n1000 2000 a\n"),
    "r.TextGrid": (
        use_corpus,
        '"ooTextFile" "TextGrid" 0 2 <exists> 1\n"IntervalTier" "ann" 0 2 2\n0 1 "a"\n1 2 "b"\n',
    ),
    "costs.csv": (read_table, 'sep=;\na;"b";0,5\n'.encode("utf-16")),
    "lexicon.txt": (use_lexicon, LEXICON),
    "lexicon.tsv": (use_lexicon, 'word\tphones\n"a b"\t"AH B"\nc\t[c] S IY\n'),
    "lexicon.csv": (use_lexicon, 'a,AH\n"b c",B IY\n'),
    "lexicon.gz": (use_lexicon, gzip.compress(LEXICON.encode(), mtime=0)),
    "lm.arpa": (use_arpa, ARPA),
    "g.gram": (
        use_grammar,
        '#JSGF V1.0 UTF-8;\npublic <s> = /2/ a <t> {x=$} | /1/ ("b" <s>)+;\n<t> = [b {1}]* <g.s>*;',
    ),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_damaged_file_is_read_soundly_or_refused(tmp_path, name):
    use, content = SAMPLES[name]
    content = content.encode() if isinstance(content, str) else content
    for other, text in {
        "r.wav": "",
        "wav.scp": "r r.wav",
        "x.fileids": "r",
        "words": LEXICON,
    }.items():
        (tmp_path / other).write_text(text, encoding="utf-8")
    (path := tmp_path / name).write_bytes(content)
    use(path)
    rng = random.Random(name)
    for _ in range(ROUNDS):
        path.write_bytes(mutated(content, rng))
        with contextlib.suppress(InputError):
            use(path)
