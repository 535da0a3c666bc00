"""Files past a stated limit, or built to be slow, read by a process of capped memory and time."""

import gzip
import os
import random
import subprocess
import sys

import pytest

CAPPED_READER = """
import resource, sys
resource.setrlimit(resource.RLIMIT_DATA, (600 << 20, 600 << 20))
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
from segscore.errors import InputError
from segscore.lm import arpa
from segscore.corpora import layouts as corpus
from segscore.formats import jsgf
from segscore.lexicons import lexicon
from segscore.formats import text
from segscore.text import transcripts
from segscore.graphs.grammars import build_grammar_graph
from segscore.settings.runtime import Reading

path = sys.argv[1]
try:
    if path.endswith(".dict"):
        lexicon.read_lexicon(path)
    elif path.endswith(".arpa"):
        arpa.read_arpa(path)
    elif path.endswith(".gram"):
        build_grammar_graph(jsgf.read_jsgf(path), lexicon.Lexicon({"a": (), "b": ()}))
    elif path.endswith(".txt"):
        words = lexicon.Lexicon({"好": (), "好" * 256: ()})
        transcripts.tokenise(text.read_text(path), words)
    else:
        corpus.read_corpus(path, Reading())
    print("read whole")
except InputError as error:
    print(error)
"""


def packed(line, mebibytes, noise=0):
    """A small gzip file of very many lines. Noise keeps it within the limit on expansion."""
    block = line * (2**20 // len(line)) + random.Random(0).randbytes(noise).hex().encode() + b"\n"
    return gzip.compress(block) * mebibytes


def nested(levels, body):
    rules = (f"<r{i}> = {body.format(i + 1)};" for i in range(levels))
    return f"public {''.join(rules)} <r{levels}> = a;"


CASES = {
    "bomb.dict": (lambda: packed(b"word " * 99 + b"\n", 100), "expands to over 200 times"),
    "lines.dict": (lambda: packed(b"a b\n", 900, 5000), "over 10,000,000 lines"),
    "lines.csv": (lambda: packed(b"path\n", 900, 5000), "over 10,000,000 lines"),
    "lines.arpa": (lambda: packed(b"\n", 900, 5000), "over 50,000,000 lines"),
    "line.dict": (lambda: "a " * 3_000_000, ":1: the line has over 4,000,000 characters"),
    "accents.dict": (lambda: "a A\nb" + "\u0301\u0316" * 500_000, ":2: the line has 1,000 accents"),
    "variants.dict": (lambda: "".join(f"a p{i}\n" for i in range(50_000)), "read whole"),
    "counts.arpa": (lambda: "\\data\\\nngram 1=999999999999\n\\1-grams:\n-1 a\n", "truncated"),
    "order.arpa": (lambda: "\\data\\\nngram 33=1\n", "not from 1 to 32"),
    "nested.jsonl": (lambda: '{"a":' * 200_000, "nested too deeply"),
    "label.transcription": (lambda: "(" + " " * 500_000 + "x", "read whole"),
    "unspaced.txt": (lambda: "好坏" * 10_000, "read whole"),
    "brackets.gram": (lambda: "public <a> = " + "(" * 100_000, "nested over 100 deep"),
    "doubling.gram": (lambda: nested(60, "<r{0}> <r{0}>"), "expands to over 1,000,000 items"),
    "recursion.gram": (lambda: "public <r> = a | " + "<r> " * 40 + "b;", "over 1,000,000 items"),
    "chain.gram": (lambda: nested(300, "<r{0}> a"), "200 other"),
}


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap on memory")
@pytest.mark.parametrize("name", CASES)
def test_extreme_file_is_read_or_refused_within_the_caps(tmp_path, name):
    make, expected = CASES[name]
    content = make()
    (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
    (tmp_path / "label.fileids").write_text("a\n")
    command = [sys.executable, "-c", CAPPED_READER, tmp_path / name]
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert done.returncode == 0, done.stderr
    assert expected in done.stdout
