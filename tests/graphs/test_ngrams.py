import itertools
import math
import random

import pytest

from segscore.errors import InputError
from segscore.formats.arpa import read_arpa
from segscore.formats.lexicon import Lexicon, Pronunciation, read_lexicon
from segscore.graphs.ngrams import ngram_graph


def lexicon_of(words):
    return Lexicon({word: (Pronunciation(("AH",)),) for word in words})


def written(tmp_path, table):
    """`table` maps an n-gram to its log10 probability and back-off weight."""
    orders = range(1, max(map(len, table)) + 1)
    lines = ["\\data\\", *(f"ngram {n}={sum(len(g) == n for g in table)}" for n in orders)]
    for n in orders:
        lines.append(f"\\{n}-grams:")
        lines += [f"{p} {' '.join(g)} {b or ''}" for g, (p, b) in table.items() if len(g) == n]
    (tmp_path / "lm").write_text("\n".join([*lines, "\\end\\"]))
    return read_arpa(tmp_path / "lm")


def direct_score(table, sentence):
    """The recursion that defines the format."""

    def log10(ngram):
        if ngram in table:
            return table[ngram][0]
        return table.get(ngram[:-1], (0, 0))[1] + log10(ngram[1:])

    words, order = ("<s>", *sentence, "</s>"), max(map(len, table))
    return math.log(10) * sum(log10(words[: i + 1][-order:]) for i in range(1, len(words)))


def walker(graph):
    """Scores a sentence, backing off only where the state has no arc for the word."""
    arcs = {(arc.source, arc.label): (arc.target, arc.weight) for arc in graph.arcs}
    assert len(arcs) == len(graph.arcs)
    arcs |= {(state, "</s>"): (None, weight) for state, weight in graph.finals.items()}

    def score(sentence):
        state, total = 0, 0.0
        for word in [*sentence, "</s>"]:
            while (state, word) not in arcs:
                state, weight = arcs[state, None]
                total += weight
            state, weight = arcs[state, word]
            total += weight
        return total

    return score


@pytest.mark.parametrize("seed", range(40))
def test_ngram_graph_equals_direct_back_off_on_randomly_pruned_models(tmp_path, seed):
    rng = random.Random(seed)
    density = rng.choice([0.03, 0.2, 0.6])
    table = {
        ngram: (-rng.uniform(0.1, 3), rng.choice([0, rng.uniform(-1, 0.5)]))
        for n in range(1, seed % 5 + 2)
        for ngram in itertools.product(["<s>", "</s>", "a", "b", "c", "unsayable"], repeat=n)
        if n == 1 or rng.random() < density
    }
    score = walker(ngram_graph(written(tmp_path, table), lexicon_of("abc")))
    for length in range(6):
        for sentence in rng.choices(list(itertools.product("abc", repeat=length)), k=8):
            assert score(sentence) == pytest.approx(direct_score(table, sentence))


@pytest.mark.parametrize("name", ["100.lm.gz", "test_lm.arpa", "turtle.lm", "turtle.ug.lm"])
def test_ngram_graph_keeps_the_probabilities_of_real_models(shared, name):
    lm = read_arpa(shared / "formats/arpa" / name)
    words = [word for word in lm.vocabulary if word[0] != "<"]
    score = walker(ngram_graph(lm, lexicon_of(words)))
    table = {
        ngram: (p / math.log(10), lm.backoffs.get(ngram, 0) / math.log(10))
        for ngram, p in lm.probabilities.items()
    }
    rng, ngrams = random.Random(0), list(table)
    for _ in range(30):
        sentence = [word for ngram in rng.sample(ngrams, 3) for word in ngram if word[0] != "<"]
        assert score(sentence) == pytest.approx(direct_score(table, sentence))


def test_flat_bigram_model_folds_into_two_states(shared):
    etc = shared / "data/an4/etc"
    graph = ngram_graph(read_arpa(etc / "an4.lm"), read_lexicon(etc / "an4.dic"))
    assert graph.states == 2
    assert sum(arc.label is None for arc in graph.arcs) == 1


def test_lm_words_take_the_lexicons_case_and_missing_ones_are_counted(tmp_path, caplog):
    table = {(w,): (-1, 0) for w in ["<s>", "</s>", "<UNK>", "yes", "no", "maybe"]}
    graph = ngram_graph(written(tmp_path, table), lexicon_of(["YES", "NO"]))
    assert graph.words == {"YES", "NO"}
    assert "lacks 1 of the language model's 3 words" in caplog.text
    assert "maybe" in caplog.text


def test_lm_without_sentence_markers_may_end_anywhere(tmp_path):
    graph = ngram_graph(written(tmp_path, {("a",): (-1, 0)}), lexicon_of("a"))
    assert walker(graph)("aa") == pytest.approx(math.log(0.01))


def test_lm_that_shares_no_word_with_the_lexicon_is_refused(tmp_path):
    with pytest.raises(InputError, match="none of the language model's words: a"):
        ngram_graph(written(tmp_path, {("a",): (-1, 0)}), lexicon_of("b"))
