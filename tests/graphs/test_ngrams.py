import itertools
import math
import random

import numpy as np
import pytest

from ngram_tables import direct_score, listed, written
from segscore.errors import InputError
from segscore.graphs import ngrams
from segscore.graphs.ngrams import ngram_states, spellings
from segscore.lexicons.lexicon import Lexicon, Pronunciation, read_lexicon
from segscore.lm.arpa import read_arpa


def lexicon_of(words):
    return Lexicon({word: (Pronunciation(("AH",)),) for word in words})


def walker(lm, lexicon):
    """Scores a sentence by the histories and entries of `lm` over the words of `lexicon`."""
    words = list(spellings(lm, lexicon))
    states = ngram_states(lm, np.array([lm.indices[word] for word in words]))
    return lambda sentence: walk(states, map(words.index, sentence))


@pytest.mark.parametrize("seed", range(40))
def test_states_equal_direct_back_off_on_randomly_pruned_models(tmp_path, seed):
    rng = random.Random(seed)
    density = rng.choice([0.03, 0.2, 0.6])
    table = {
        ngram: (-rng.uniform(0.1, 3), rng.choice([0, rng.uniform(-1, 0.5)]))
        for n in range(1, seed % 5 + 2)
        for ngram in itertools.product(["<s>", "</s>", "a", "b", "c", "unsayable"], repeat=n)
        if n == 1 or rng.random() < density
    }
    score = walker(written(tmp_path, table), lexicon_of("abc"))
    for length in range(6):
        for sentence in rng.choices(list(itertools.product("abc", repeat=length)), k=8):
            assert score(sentence) == pytest.approx(direct_score(table, sentence))


@pytest.mark.parametrize("name", ["100.lm.gz", "test_lm.arpa", "turtle.lm", "turtle.ug.lm"])
def test_states_keep_the_probabilities_of_real_models(shared, name):
    lm = read_arpa(shared / "formats/arpa" / name)
    words = [word for word in lm.vocabulary if word[0] != "<"]
    score = walker(lm, lexicon_of(words))
    table = listed(lm)
    rng, known = random.Random(0), list(table)
    for _ in range(30):
        sentence = [word for ngram in rng.sample(known, 3) for word in ngram if word[0] != "<"]
        assert score(sentence) == pytest.approx(direct_score(table, sentence))


def test_flat_bigram_model_folds_into_two_states(shared):
    etc = shared / "data/an4/etc"
    lm = read_arpa(etc / "an4.lm")
    words = spellings(lm, read_lexicon(etc / "an4.dic"))
    assert len(ngram_states(lm, np.array([lm.indices[word] for word in words])).finals) == 2


def test_lm_words_take_the_lexicons_case_and_missing_ones_are_counted(tmp_path, caplog):
    table = {(w,): (-1, 0) for w in ["<s>", "</s>", "<UNK>", "yes", "no", "maybe"]}
    found = spellings(written(tmp_path, table), lexicon_of(["YES", "NO"]))
    assert found == {"yes": "YES", "no": "NO"}
    assert "lacks 1 of the language model's 3 words" in caplog.text
    assert "maybe" in caplog.text


def test_lm_without_sentence_markers_may_end_anywhere(tmp_path):
    score = walker(written(tmp_path, {("a",): (-1, 0)}), lexicon_of("a"))
    assert score("aa") == pytest.approx(math.log(0.01))


def test_lm_that_shares_no_word_with_the_lexicon_is_refused(tmp_path):
    with pytest.raises(InputError, match="none of the language model's words: a"):
        spellings(written(tmp_path, {("a",): (-1, 0)}), lexicon_of("b"))


def walk(states, leaves):
    history, total = states.start, 0.0
    for leaf in leaves:
        while leaf not in (own := states.leaves[slice(*states.first[history : history + 2])]):
            total, history = total + float(states.backoffs[history]), states.shorter[history]
        entry = states.first[history] + np.searchsorted(own, leaf)
        total, history = total + float(states.log_probs[entry]), states.targets[entry]
    return total + float(states.finals[history])


def pruned_table(rng, order, prefixes):
    """With weights above zero, -99 and missing suffixes; and missing prefixes, unless asked."""
    density, table = rng.choice([0.03, 0.2, 0.6]), {}
    for n in range(1, order + 1):
        for ngram in itertools.product(["<s>", "</s>", "a", "b", "c", "<unk>"], repeat=n):
            if n == 1 or ngram == ("a",) * n or rng.random() < density:
                p = -99 if n > 1 and rng.random() < 0.03 else -rng.uniform(2.1, 4)
                if n == 1 or not prefixes or ngram[:-1] in table:
                    table[ngram] = (p, rng.choice([0, rng.uniform(-1, 0.5)]) * (n < order))
    return table


def assert_walks_score(lm, rng, score):
    words = rng.sample("aabccc", 6)
    states = ngram_states(lm, np.array([lm.vocabulary.index(word) for word in words]))
    assert states.leaves[: states.first[1]].tolist() == list(range(6))
    assert states.shorter[0] == 0 and all(states.shorter[1:] < np.arange(1, len(states.shorter)))
    assert [each.dtype.str[1:] for each in states[:-1]] == [
        "i4",
        "i4",
        "f4",
        "i4",
        "f4",
        "i4",
        "f4",
    ]
    for _ in range(60):
        leaves = rng.choices(range(6), k=rng.randrange(8))
        expected = score([words[leaf] for leaf in leaves])
        impossible = expected < -90 * math.log(10)
        assert walk(states, leaves) == pytest.approx(-math.inf if impossible else expected, 1e-5)


@pytest.mark.parametrize("seed", range(40))
def test_states_score_sentences_as_the_back_off_recursion_does(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(ngrams, "_STRETCH", 50)
    rng = random.Random(seed)
    table = pruned_table(rng, seed % 5 + 1, prefixes=False)
    assert_walks_score(written(tmp_path, table), rng, lambda words: direct_score(table, words))


@pytest.mark.parametrize("seed", range(20))
def test_states_score_sentences_as_kenlm_does(tmp_path, seed):
    kenlm = pytest.importorskip("kenlm", reason="the kenlm package is not installed")
    rng, config = random.Random(seed), kenlm.Config()
    config.show_progress, order = False, seed % 4 + 2
    # KenLM puts missing suffixes in the spare room of its hash tables, so these make some.
    filling = {(f"w{i}",) * n: (-3, 0) for i in range(1000) for n in range(1, order)}
    lm = written(tmp_path, pruned_table(rng, order, prefixes=True) | filling)
    peer = kenlm.Model(str(lm.path), config)
    assert_walks_score(lm, rng, lambda words: peer.score(" ".join(words)) * math.log(10))


def test_history_that_nothing_continues_is_folded_into_its_entry(tmp_path):
    table = {("</s>",): (-1, 0), ("a",): (-1, 0.5), ("b",): (-1, -2), ("a", "b"): (-0.5, 0)}
    lm = written(tmp_path, table)
    states = ngram_states(lm, np.array([lm.indices["a"]]))
    assert states.first.tolist() == [0, 1]
    assert states.log_probs[0] == pytest.approx(-0.5 * math.log(10))


def test_word_without_a_unigram_is_possible_only_where_it_is_listed(tmp_path):
    lm = written(tmp_path, {("</s>",): (-1, 0), ("a",): (-1, 0), ("a", "b"): (-1, 0)})
    states = ngram_states(lm, np.array([lm.indices["a"], lm.indices["b"]]))
    assert walk(states, [0, 1]) == pytest.approx(-3 * math.log(10))
    assert walk(states, [1]) == -math.inf
