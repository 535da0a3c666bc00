"""Good files of every format, ways to damage them, and what must hold of whatever is read.

`tests/formats/test_mutations.py` tries a few of each. For longer, under caps on memory and time:

    python tests/fuzzing.py SECONDS_FOR_EACH [NAME ...]

A file that gives anything but a result or an `InputError` is kept in `fuzzing-failures/`.
"""

import gzip
import hashlib
import io
import logging
import random
import re
import signal
import struct
import sys
import tempfile
import time
import traceback
import zipfile
from pathlib import Path

import numpy as np
import soundfile

from media_files import encoded
from segscore.audio.reading import hash_content, read_samples
from segscore.corpora.layouts import read_corpus
from segscore.corpora.subtitles import read_subtitles
from segscore.errors import InputError
from segscore.formats.jsgf import read_jsgf
from segscore.formats.matrices import read_features
from segscore.formats.tables import read_table
from segscore.graphs.grammars import build_grammar_graph
from segscore.graphs.lm_graph import LmGraph
from segscore.graphs.senses import make_sense_parser
from segscore.lexicons.lexicon import read_lexicon
from segscore.lm.arpa import read_arpa
from segscore.models.context import ContextDependency, chain
from segscore.models.storage import model_from_bytes, model_hash
from segscore.records.utterances import Utterance
from segscore.settings.runtime import Reading
from segscore.text.transcripts import tokenise

FIXTURES = Path(__file__).parent / "fixtures"
MOST_BYTES, MOST_SECONDS = 3 << 30, 3  # of the process, and of CPU time for one file
SPLINTERS = [
    *(char.encode() for char in "\n\r\t \0\"',;:|\\/#()[]{}<>*+=$-.09é好²\u0301\u3000\u2028\ufeff"),
    *(b"\xff", b"\xff\xff\xff\x7f", b"\0\0\0\0", b"nan", b"-inf", b"1e999", b"9" * 5000, b"../"),
    *(b"null", b"\\ud800", b"\\u0000", b'""', b"~"),
]
FIELDS = [re.compile(rb'"[^"\n]{0,40}"|[\w.-]+'), re.compile(rb"\[[^][]*\]|\{[^{}]*\}|.+\n")]
VALUES = (
    b'0 1 -1 2 0.5 1e-320 1e30 99999999999 NaN true null [] {} [[]] [1,2] "" "a" {"a":1}'.split()
)
LEXICON = "a 0.5 AH0\na(2)\t1.0\t0.1\t1\t1\tEY1 # note\nb\t/B IY/\n好 hao3 nǚér\n"
ARPA = (
    "\\data\\\nngram 1=4\nngram 2=2\n\\1-grams:\n-99 <s> -1\n-1 </s>\n-1 a -0.5\n-1 b\n"
    "\\2-grams:\n-0.5 <s> a\n-0.2 a b\n\\end\\\n"
)


def mutated(content, rng):
    if rng.random() < 0.4 and (fields := list(rng.choice(FIELDS).finditer(content, 0, 1 << 16))):
        for _ in range(rng.randint(1, 2)):  # the syntax stays whole, so the reader gets further
            field = rng.choice(fields[: rng.choice([60, None])])
            value = rng.choice([rng.choice(VALUES), rng.choice(fields)[0]])
            content = content[: field.start()] + value + content[field.end() :]
        return content
    content = bytearray(content)
    for _ in range(rng.randint(1, 4)):
        # Headers decide the most, so half of the damage falls there.
        at = rng.randint(0, min(len(content), rng.choice([128, len(content)])))
        piece = rng.choice(
            [rng.choice(SPLINTERS)] * 3 + [rng.randbytes(1), b"", content[at // 2 : at]]
        )
        content[at : at + rng.choice([0, 1, len(piece), len(piece), rng.randint(0, 40)])] = piece
    return bytes(content[: rng.randint(0, len(content))] if rng.random() < 0.1 else content)


def sound(container, subtype=None, channels=1):
    samples = np.sin(np.arange(6000 * channels) / 9).reshape(-1, channels) / 2
    soundfile.write(buffer := io.BytesIO(), samples, 16000, subtype, format=container)
    return buffer.getvalue()


def npy():
    np.save(buffer := io.BytesIO(), np.ones((3, 2), np.float32))
    return buffer.getvalue()


def use_audio(path):
    for start in (0, 0.1):
        samples, _, _ = read_samples(Utterance("u", path, start=start), Reading())
        assert samples.ndim == 1 and np.abs(samples).max() <= 1


def use_archive(path):
    for offset in (2, len(WAV) + 4):
        utterance = Utterance("u", f"{path}:{offset}", kind="archive")
        hash_content(utterance, Reading())
        assert len(read_samples(utterance, Reading())[0])


def use_features(path):
    features = read_features(Utterance("u", path, kind="matrix"))
    assert features.ndim == 2 and features.size and np.isfinite(features).all()


def use_corpus(path):
    folder = path.name in IN_FOLDER
    utterances = read_corpus(path.parent if folder else path, Reading())
    assert len({u.id for u in utterances}) == len(utterances)
    for u in utterances:
        assert u.id.split() == [u.id]
        assert u.problem or (u.source and 0 <= u.start < (u.end or np.inf))
        " ".join([u.id, u.recording, u.speaker or "", *tokenise(u.text or "")]).encode()
        assert all(field.split() == [field] for field in u.ctm_name) and (u.channel or 0) >= 0


def use_lexicon(path):
    lexicon = read_lexicon(path, problems=[])
    for word, variants in lexicon.strip_stress().entries.items():
        assert word.split() == [word] and all(v.phones and v.weight <= 0 for v in variants)
    lexicon.convert_units("pinyin", [])
    tokenise(path.read_bytes().decode(errors="ignore"), lexicon)


def use_arpa(path):
    lexicon = read_lexicon(path.with_name("words"))
    context = ContextDependency.plain((phone, chain([2])) for phone in lexicon.phones)
    graph = LmGraph.build(read_arpa(path), lexicon, context).apply_weights(1, 0, 10**6).graph
    assert np.isfinite(graph.weights).all()


def use_subtitles(path):
    for cue in read_subtitles(path):
        assert 0 <= cue.start <= cue.end
        tokenise(cue.text)


def use_model(path):
    """Damaged tensors get a digest to match, as they would from a faulty writer."""
    header, tensors = (
        (MODEL / "model.json").read_bytes(),
        (MODEL / "model.safetensors").read_bytes(),
    )
    if path.suffix == ".json":
        header = path.read_bytes()
    else:
        digests = (hashlib.sha256(t).hexdigest().encode() for t in (tensors, path.read_bytes()))
        header, tensors = header.replace(*digests), path.read_bytes()
    model = model_from_bytes(tensors, header, path.parent)
    model_hash(model)
    assert all(w < np.inf for variants in model.lexicon.entries.values() for _, w in variants)
    assert all(
        w < np.inf for s in model.context.slots for own in s.values() for r in own for *_, w in r[0]
    )


def use_grammar(path):
    graph = build_grammar_graph(read_jsgf(path), read_lexicon(path.with_name("words")))
    assert all(-np.inf < arc.weight <= 1e-9 for arc in graph.arcs)
    make_sense_parser(graph)(["a", "b"])


WAV = sound("WAV", channels=2)
TONE = np.sin(np.arange(6000) / 9) / 2
MODEL = FIXTURES / "model-v1"
RECORDING = (
    '{"id": "r", "sources": [{"type": "file", "channels": [0, 1], "source": "r.wav"}], '
    '"sampling_rate": 16000, "duration": 2, "transforms": [{"name": "Volume"}]}'
)
SUPERVISION = (
    '{"id": "u", "recording_id": "r", "start": 0.5, "duration": 1, "channel": [1], "text": "a"}'
)
CUT = f'{{"id": "c", "start": 0, "duration": 2, "recording": {RECORDING}, '
CUT += f'"supervisions": [{SUPERVISION}]}}'
IN_FOLDER = ("segments", "text", "utt2spk", "reco2file_and_channel", "reco2dur")
COMPANIONS = {
    "r.wav": WAV,
    "wav.scp": b"r r.wav",
    "x.fileids": b"r",
    "words": LEXICON.encode(),
    "recordings.jsonl": RECORDING.encode(),
}
EAF = """<ANNOTATION_DOCUMENT><TIME_ORDER><TIME_SLOT TIME_SLOT_ID="s" TIME_VALUE="0"/>
<TIME_SLOT TIME_SLOT_ID="e" TIME_VALUE="900"/></TIME_ORDER><TIER TIER_ID="A"><ANNOTATION>
<ALIGNABLE_ANNOTATION ANNOTATION_ID="a" TIME_SLOT_REF1="s" TIME_SLOT_REF2="e">
<ANNOTATION_VALUE>a</ANNOTATION_VALUE></ALIGNABLE_ANNOTATION></ANNOTATION></TIER>
</ANNOTATION_DOCUMENT>"""
with zipfile.ZipFile(DOCX := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
    archive.writestr(zipfile.ZipInfo("word/document.xml"), "<d><p><t>a</t><tab/></p></d>", 8)
SAMPLES = {
    "r.eaf": (use_corpus, EAF),
    "r.docx": (use_corpus, DOCX.getvalue()),
    "r.cha": (use_corpus, "@Begin\n*CHI:\t<a b> [/] &-um xxx . \x150_900\x15\n%mor:\tn|a\n"),
    "r.json": (use_corpus, '{"segments": [{"start": 0, "end": 1.5, "text": "a"}]}'),
    "r.tsv": (use_corpus, "start\tend\ttext\n0\t900\ta\n"),
    "r.txt": (use_corpus, "A\tAnn\t00:00:00.000\t0.0\t00:00:00.900\t0.9\ta\n"),
    "a.m4a": (use_audio, encoded(TONE, "ipod", "aac")),
    "a.webm": (use_audio, encoded(TONE, "webm", "libopus")),
    "a.mkv": (use_audio, encoded(TONE, "matroska", "flac", video="mpeg4")),
    "a.aac": (use_audio, encoded(TONE, "adts", "aac")),
    "a.aiff": (use_audio, sound("AIFF")),
    "joined.mp3": (
        use_audio,
        sound("MP3") + encoded(TONE, "mp3", "libmp3lame", 8000, {"write_xing": "0"}),
    ),
    "chained.ogg": (use_audio, sound("OGG", "OPUS") * 2),
    "joined.wav": (use_audio, sound("WAV", "PCM_24") + sound("FLAC", channels=2)),
    "wav.ark": (use_archive, b"a " + WAV + b"b AUDIO\x02\xff\xff" + sound("FLAC")),
    "reco2file_and_channel": (use_corpus, "r file B\n"),
    "reco2dur": (use_corpus, "r 2.5\n"),
    "times.csv": (
        use_corpus,
        "file,onset,offset,duration,channel,t1\nr.wav,0,0.2,0.2,1,3\nr.wav,0.3,1,0.7,2,4\n",
    ),
    "samples.tsv": (use_corpus, "id\ttext\tstart_sample\tstop\tchannel\nr\twords\t10\t900\tA\n"),
    "nemo.jsonl": (
        use_corpus,
        '{"audio_filename": "r.wav", "duration": 2, "text_filepath": "words"}\n',
    ),
    "supervisions.jsonl": (use_corpus, SUPERVISION),
    "cuts.json": (use_corpus, f'[{CUT},\n{{"id": "m", "tracks": [{{"cut": {CUT}}}]}}]'),
    "metadata.csv": (use_corpus, 'r|"Yes, 2|"Yes, two\nq|no|no\n'),
    "prompts.txt": (use_corpus, '( r "yes" )\n( a/q.wav "no" )\n'),
    "a.srt": (
        use_subtitles,
        "1\n00:00:01,000 --> 00:00:02,500\n<i>ANN: Yes</i> [door]\n\n"
        "2\n00:00:03,000 --> 00:00:04,000\n- No {\\an8}(sighs)\n",
    ),
    "a.vtt": (
        use_subtitles,
        "WEBVTT\n\nNOTE x\n\nid\n00:01.000 --> 00:02.500 line:0\n"
        "<v Ann>Yes<00:01.500><c> &amp; no</c>\n",
    ),
    "model.json": (use_model, (MODEL / "model.json").read_bytes()),
    "model.safetensors": (use_model, (MODEL / "model.safetensors").read_bytes()),
    "lexicon.htk": (use_lexicon, 'a [a] 0.5 ah\n\\\'b [] b iy\n"\\303\\251" [e] 1.0 ey\n'),
    "lexicon.units": (use_lexicon, "a 1.0 1 0 33 5\nb 1 0 2 7 8\n"),
    "lexicon.ipa": (use_lexicon, "a /ˈt͡ʃiːz/, /a.b/\nb /tʰa/\n"),
    "a.wav": (use_audio, WAV),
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
    "segments": (use_corpus, "u r 0 1.5 1\nv r 1.5 -1\n"),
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


def prepared(name, folder):
    """The sample's reader, its path among its companions, and its bytes, which it has read."""
    use, content = SAMPLES[name]
    content = content.encode() if isinstance(content, str) else content
    for other, data in (COMPANIONS | {name: content}).items():
        (folder / other).write_bytes(data)
    if name == "reco2dur":
        (folder / "segments").write_text("u r 0 1\n")
    use(folder / name)
    return use, folder / name, content


def fuzz(name, seconds, failures):
    """Damage builds on any file that gave a new outcome. Returns the number of files tried."""
    with tempfile.TemporaryDirectory() as folder:
        use, path, content = prepared(name, Path(folder))
        rng, pool, tried = random.Random(), {"": content}, 0
        end = time.process_time() + seconds
        while time.process_time() < end:
            path.write_bytes(
                damaged := mutated(rng.choice([content, rng.choice([*pool.values()])]), rng)
            )
            signal.setitimer(signal.ITIMER_PROF, MOST_SECONDS)
            try:
                use(path)
                outcome = str(tried % 8)
            except InputError as error:
                outcome = re.sub(r"'.*|\".*|\d", "", error.cause)[:40]
            except Exception as error:
                place = traceback.extract_tb(error.__traceback__)[-1]
                outcome = f"{type(error).__name__}-{Path(place.filename).stem}-{place.lineno}"
                if not (kept := failures / outcome / name).exists():
                    kept.parent.mkdir(parents=True, exist_ok=True)
                    kept.write_bytes(damaged)
                    print(kept, *traceback.format_exception(error, limit=-3), sep="\n", flush=True)
            signal.setitimer(signal.ITIMER_PROF, 0)
            pool[outcome], tried = damaged[: 2 * len(content) + 6000], tried + 1
    return tried


def main(seconds, *names):
    import resource

    def too_slow(*_):
        raise RuntimeError(f"over {MOST_SECONDS} s")

    logging.disable()
    resource.setrlimit(resource.RLIMIT_DATA, (MOST_BYTES, MOST_BYTES))
    signal.signal(signal.SIGPROF, too_slow)
    failures = Path("fuzzing-failures")
    for name in names or SAMPLES:
        print(name, fuzz(name, float(seconds), failures), "files", flush=True)
    return failures.exists()


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
