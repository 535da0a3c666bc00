import functools
import gzip
import math
import random
import textwrap
from collections import Counter
from pathlib import Path

import pytest

from ngram_tables import listed
from segscore.errors import InputError
from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.lm import sentences
from segscore.lm.arpa import read_arpa
from segscore.lm.loading import LanguageModelFile

FIXTURES = Path(__file__).parents[1] / "fixtures/kenlm-v5"


def lexicon_of(words):
    return Lexicon({word: (Pronunciation(("AH",)),) for word in words.split()})


def saved(tmp_path, text):
    (tmp_path / "text").write_bytes(text if isinstance(text, bytes) else text.encode())
    return tmp_path / "text"


def split(tmp_path, text, words=""):
    found = sentences.read_sentences(saved(tmp_path, text), lexicon_of(words))
    assert set(found.words) | {2} == set(range(len(found.vocabulary)))
    return " ".join(found.vocabulary[word] for word in found.words)[4:-5].split(" </s> <s> ")


def plain_kneser_ney(lines, order):
    """Chen and Goodman's recursion, with counts in dicts."""
    padded = [("<s>", *line.split(), "</s>") for line in lines]
    seen = Counter(s[i:j] for s in padded for j in range(2, len(s) + 1) for i in range(j))
    preceded = Counter(ngram[1:] for ngram in seen)
    counts = {g: c if len(g) == order or g[0] == "<s>" else preceded[g] for g, c in seen.items()}

    @functools.cache
    def discount(length, count):
        n = Counter(c for g, c in counts.items() if len(g) == length)
        if n[1] and n[2] and n[3]:
            y = n[1] / (n[1] + 2 * n[2])
            found = [1 - 2 * y * n[2] / n[1], 2 - 3 * y * n[3] / n[2], 3 - 4 * y * n[4] / n[3]]
            if min(found) > 0:
                return found[min(count, 3) - 1]
        return min(count, 3) / 2

    def probability(history, word):
        size = sum(len(g) == 1 for g in counts) + 1
        lower = probability(history[1:], word) if history else 1 / size
        after = {g[-1]: c for g, c in counts.items() if g[:-1] == history}
        taken = {w: discount(len(history) + 1, c) for w, c in after.items()}
        own = after.get(word, 0) - taken.get(word, 0)
        return (own + sum(taken.values()) * lower) / sum(after.values()) if after else lower

    return probability


@pytest.mark.parametrize("order", [1, 2, 3, 5])
@pytest.mark.parametrize("size", [1, 4, 150])
def test_estimate_sums_to_one_and_equals_the_plain_recursion(tmp_path, order, size):
    rng, words = random.Random(size), [f"w{chr(97 + i % 26) * (1 + i // 26)}" for i in range(80)]
    weights = [1 / (rank + 1) ** 1.3 for rank in range(80)]
    lines = [" ".join(rng.choices(words, weights, k=rng.randint(1, 6))) for _ in range(size)]
    lm = LanguageModelFile(saved(tmp_path, "\n".join(lines)), order).read(Lexicon({}))
    expected = plain_kneser_ney(lines, order)
    for line in lines[:8]:
        said = (
            "<s>",
            *line.split()[: rng.randrange(5)],
            *rng.choices(lm.vocabulary[2:], k=rng.randrange(2)),
        )
        history = said[max(len(said) - order + 1, 0) :]
        found = {word: math.exp(lm.log_probability((*said, word))) for word in lm.vocabulary}
        assert sum(found.values()) == pytest.approx(1, abs=1e-5)
        for word in lm.vocabulary[1:12]:
            assert found[word] == pytest.approx(expected(history, word), rel=1e-5)


def test_estimate_equals_that_of_kenlms_lmplz():
    found = listed(LanguageModelFile(FIXTURES / "text.txt", 3).read(Lexicon({})))
    expected = listed(read_arpa(FIXTURES / "lmplz.arpa"))
    expected["<s>",] = (-math.inf, expected["<s>",][1])  # lmplz writes 0 for what is never used
    assert found == {ngram: pytest.approx(both, abs=1e-5) for ngram, both in expected.items()}


@pytest.mark.parametrize(
    ("text", "words", "expected"),
    [
        ("Turn LEFT,\r\n\r\n  turn\xa0right", "TURN left", ["TURN left", "TURN right"]),
        ('"Who?" Mr. J. Day said. So do I. Go!', "", ["who", "mr j day said", "so do i", "go"]),
        ("It’s 3.5 in the U.S. now", "it's u.s.", ["it's 3.5 in the u.s. now"]),
        ("<s> a <sil> b </s> (utt-1)\n<s> c </s> <s> <UNK> </s>", "", ["a b", "c", "<unk>"]),
        ("spk1-001 a b\nspk1-002\tc\nspk1-003", "", ["a b", "c"]),
        ("1 up\n2 up", "1 2 up", ["1 up", "2 up"]),
        ("你好，世界。“世界好！”你好", "你好 世界 好", ["你好 世界", "世界 好", "你好"]),
        ("to New York\nnew day", "to new day new_york", ["to new_york", "new day"]),
        (gzip.compress("a b\nc".encode("utf-16")), "", ["a b", "c"]),
    ],
    ids=range(9),
)
def test_text_is_divided_into_sentences_of_the_lexicons_words(tmp_path, text, words, expected):
    assert split(tmp_path, text, words) == expected


@pytest.mark.parametrize("layout", ["wrapped", "chinese", "paragraphs", "lines", "bare", "chat"])
def test_line_ends_end_sentences_unless_prose_is_wrapped(tmp_path, monkeypatch, layout):
    monkeypatch.setattr(sentences, "_PAGE", 40)
    rng = random.Random(0)
    words = (
        "你好 世界 朋友 今天天气"
        if layout == "chinese"
        else "we went to the well-known mill by night"
    )
    said = [" ".join(rng.choices(words.split(), k=rng.randint(2, 25))) for _ in range(300)]
    prose = [". ".join(map(str.capitalize, said[at : at + 6])) + "." for at in range(0, 300, 6)]
    text = {
        "wrapped": "\n\n".join(textwrap.fill(each, 70) for each in prose),
        "chinese": "\n".join(
            textwrap.fill(p.replace(" ", "").replace(".", "。"), 30) for p in prose
        ),
        "paragraphs": "\n".join(prose),
        "lines": ".\n".join(said),
        "bare": "\n".join(said),
        "chat": "".join(line + rng.choice(["\n", "\n", "? "]) for line in said),
    }[layout]
    assert split(tmp_path, text, words) == said


@pytest.mark.parametrize(
    ("content", "order", "message"),
    [
        (" \n...\n", 3, "has no words"),
        (
            (FIXTURES / "lmplz.arpa").read_bytes(),
            3,
            "an ARPA model, not plain text: give it as lm=",
        ),
        ((FIXTURES / "trie.bin").read_bytes(), 3, "a KenLM model, not plain text"),
        ("#JSGF V1.0;", 3, "give it as grammar="),
        ("turn left", None, "give the file as lm_text="),
    ],
    ids=range(5),
)
def test_file_of_the_wrong_kind_is_refused(tmp_path, content, order, message):
    with pytest.raises(InputError, match=message):
        LanguageModelFile(saved(tmp_path, content), order).read(Lexicon({}))


def test_digest_follows_the_bytes_and_the_order_but_not_the_name(tmp_path):
    files = [tmp_path / name for name in "abc"]
    for file, text in zip(files, ["x", "x", "y"], strict=True):
        file.write_text(text)
    one, same, other = (LanguageModelFile(file, 3).digest() for file in files)
    assert one == same and len({one, other, LanguageModelFile(files[0], 2).digest()}) == 3
