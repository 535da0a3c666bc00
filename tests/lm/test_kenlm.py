import contextlib
import gzip
import math
import random
import sys
from pathlib import Path

import pytest

from ngram_tables import listed
from segscore.errors import InputError
from segscore.lexicons.lexicon import Lexicon
from segscore.lm.arpa import read_arpa
from segscore.lm.kenlm import probing
from segscore.lm.loading import LanguageModelFile

FIXTURES = Path(__file__).parents[1] / "fixtures/kenlm-v5"
EXACT, QUANTISED = ["probing", "rest", "trie", "compressed"], ["quantised", "both"]


def read(path, **more):
    return LanguageModelFile(path, **more).read(Lexicon({}))


def edited(tmp_path, name, edit):
    (tmp_path / "lm.bin").write_bytes(edit((FIXTURES / f"{name}.bin").read_bytes()))
    return tmp_path / "lm.bin"


@pytest.mark.parametrize("name", EXACT + QUANTISED)
def test_binary_model_lists_its_arpa_files_ngrams_without_the_extra(monkeypatch, name):
    monkeypatch.setitem(sys.modules, "kenlm", None)
    monkeypatch.setattr(probing, "_TILE", 4)
    monkeypatch.setattr(probing, "_ROUND", 100)
    source = read_arpa(FIXTURES / "pruned.arpa")
    found, expected = listed(read(FIXTURES / f"{name}.bin")), listed(source)
    # The builder adds <unk>, and each missing suffix with the probability that it had anyway.
    added = {("<unk>",)} | {ngram[1:] for ngram in expected if ngram[1:]} - set(expected)
    assert len(added) > 5
    expected |= {ngram: (source.log_probability(ngram) / math.log(10), 0) for ngram in added}
    assert found.keys() == expected.keys()
    for ngram, weights in expected.items():
        assert found[ngram] == pytest.approx(weights, abs=1e-5 if name in EXACT else 0.2), ngram


@pytest.mark.parametrize("name", EXACT + QUANTISED)
def test_binary_model_scores_sentences_as_kenlm_does(name):
    kenlm = pytest.importorskip("kenlm", reason="the kenlm package is not installed")
    lm, peer = read(FIXTURES / f"{name}.bin"), kenlm.Model(str(FIXTURES / f"{name}.bin"))
    for line in (FIXTURES / "text.txt").read_text("utf-8").splitlines():
        for said in (line.split(), line.split()[::-1]):
            words = ["<s>", *said, "</s>"]
            own = sum(lm.log_probability(words[: end + 1]) for end in range(1, len(words)))
            assert own == pytest.approx(peer.score(" ".join(said)) * math.log(10), abs=1e-4)


def test_with_the_extra_a_changed_word_is_noticed(tmp_path):
    pytest.importorskip("kenlm", reason="the kenlm package is not installed")
    with pytest.raises(InputError, match=r"damaged.*another score"):
        read(edited(tmp_path, "trie", lambda data: data.replace(b"\0cat\0", b"\0cot\0")))


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda data: data[:68] + random.Random(0).randbytes(3000), "damaged .its header is wrong"),
        (lambda data: data[:2000], "damaged .it is shorter than its header says"),
        (lambda data: data[:-3], "damaged .its list of words"),
        (lambda data: data[:3000] + b"\1" * 16 + data[3016:], "damaged .some of its 2-grams"),
        (lambda data: data.replace(b"version 5", b"version 4"), "has format version 4"),
        (lambda data: data.replace(b"format version 5", b"incomplete\n"), "left unfinished"),
        (lambda data: data[:96] + b"\x09" + data[97:], "unknown structure"),
        (lambda data: data[:100] + b"\0" + data[101:], "does not hold its words"),
        (lambda data: data.replace("é".encode(), b"\xe9"), "not UTF-8.*encoding="),
        (gzip.compress, "unpack it"),
        (lambda data: b"Trie Language Model" + data, "binary Sphinx model.*sphinx_lm_convert"),
    ],
    ids=range(11),
)
def test_unusable_binary_is_refused_with_its_name_and_cause(tmp_path, edit, message):
    with pytest.raises(InputError, match=f"lm.bin: .*{message}"):
        read(edited(tmp_path, "probing", edit))


def test_words_in_a_code_page_are_read_with_encoding(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "kenlm", None)
    path = edited(tmp_path, "trie", lambda data: data.replace("café".encode(), b"caf\xe9"))
    assert "café" in read(path, encoding="latin-1").vocabulary


def test_hashes_that_would_take_too_long_to_search_are_refused(monkeypatch):
    monkeypatch.setattr(probing, "MAX_CANDIDATES", 100)
    with pytest.raises(InputError, match="build_binary trie"):
        read(FIXTURES / "probing.bin")


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["probing", "trie", "both"])
def test_mutated_binary_is_read_or_refused(tmp_path, name):
    rng, refused = random.Random(0), 60

    def mutated(data):
        at = rng.randrange(rng.choice([160, 1500, len(data)]))
        return (
            data[:at]
            + rng.choice([b"\0", b"\xff" * 4, rng.randbytes(2)]).ljust(4, b"\0")
            + data[at + 4 :]
        )

    for _ in range(refused):
        with contextlib.suppress(InputError):
            lm = read(edited(tmp_path, name, mutated))
            assert 0 <= lm.words[1:].min() <= lm.words.max() < len(lm.vocabulary)
            refused -= 1
    assert refused > 20
