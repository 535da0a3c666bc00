import functools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from segscore.decoding.error_rates import ErrorRates, align_words
from segscore.decoding.normalising import join_clitics
from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.text.transcripts import tokenise

sentences = st.lists(st.sampled_from(["a", "b", "ab", "好", "你好"]), max_size=8)


@functools.cache
def edits(first, second):
    """Levenshtein's distance, straight from its definition."""
    if not first or not second:
        return len(first) + len(second)
    changed = edits(first[1:], second[1:]) + (first[0] != second[0])
    return min(changed, edits(first[1:], second) + 1, edits(first, second[1:]) + 1)


@given(st.lists(st.tuples(sentences, sentences), min_size=1, max_size=4))
def test_totals_equal_the_edit_distances_by_definition(corpus):
    rates = ErrorRates()
    for said, heard in corpus:
        errors = rates.add(said, heard)
        assert errors.total == edits(tuple(said), tuple(heard))
        assert errors.insertions - errors.deletions == len(heard) - len(said)
    assert rates.words.length == sum(len(said) for said, _ in corpus)
    assert rates.characters.total == sum(edits("".join(s), "".join(h)) for s, h in corpus)
    assert rates.metrics()["ser"] == sum(s != h for s, h in corpus) / len(corpus)
    assert rates.confusions.total() == rates.words.total


@given(sentences, sentences)
def test_alignment_holds_both_sentences_in_order(said, heard):
    pairs = align_words(said, heard)
    assert [word for word, _ in pairs if word] == said
    assert [word for _, word in pairs if word] == heard


def test_rates_pool_words_over_utterances_and_ignore_case_and_apostrophes():
    rates = ErrorRates()
    rates.add(["I", "don’t", "know", "it"], ["i", "DON'T", "no", "it", "all"])
    rates.add(["yes"], [])
    metrics = rates.metrics()
    assert [metrics[kind] for kind in ("substitutions", "deletions", "insertions")] == [1, 1, 1]
    assert metrics["wer"] == 3 / 5
    assert set(rates.confusions) == {("know", "no"), (None, "all"), ("yes", None)}


def test_character_rate_does_not_depend_on_how_chinese_is_divided():
    rates = ErrorRates()
    rates.add(["研究", "生命"], ["研究生", "名"])
    assert (rates.metrics()["wer"], rates.metrics()["cer"]) == (1, 1 / 4)


def test_empty_reference_has_no_rate():
    rates = ErrorRates()
    assert rates.add([], ["noise"]).insertions == 1
    assert rates.metrics()["wer"] is None


def test_string_in_place_of_words_is_refused():
    with pytest.raises(TypeError, match="lists of words"):
        ErrorRates().add("a b", ["a", "b"])


def test_tags_of_noises_are_not_words():
    errors = ErrorRates().add(["[laughter]", "yes", "no"], ["yes", "<unk>", "<noise>"])
    assert errors == (0, 1, 0, 2)


@pytest.mark.parametrize(
    ("first", "second", "errors"),
    [
        ("The man smiled", "the man, “smiled.”", 0),
        ("a well-known man - yes", "a well known man yes", 0),
        ("in 1905 he had $25", "In nineteen oh five he had twenty-five dollars.", 0),
        ("Mr. Smith came 2nd", "MISTER SMITH CAME SECOND", 0),
        ("I am 25", "I am twenty six", 1),
        ("press 1", "press 2", 1),
        ("3.5", "35", 1),
        ("we're", "were", 1),
        ("a: {", "a", 2),
    ],
)
def test_punctuation_and_numerals_are_normalised_on_both_sides(first, second, errors):
    assert ErrorRates().add(first.split(), second.split()).total == errors
    assert ErrorRates().add(second.split(), first.split()).total == errors


@pytest.mark.parametrize(
    ("text", "vocabulary", "expected"),
    [
        ("Dog’s bowl", "dog bowl", "dog's bowl"),
        ("Dog’s bowl", "dog 's bowl", "dog 's bowl"),
        ("Dog’s bowl", "dog 's dog's bowl", "dog's bowl"),
        ("L'homme", "l' homme", "l' homme"),
        ("L'homme", "homme", "l'homme"),
        ("dog 'em", "dog", "dog 'em"),
        ("", "dog", ""),
    ],
)
def test_a_reference_is_divided_at_an_apostrophe_only_as_the_decoder_would(
    text, vocabulary, expected
):
    ways = (Pronunciation(("A",)),)
    lexicon = Lexicon(dict.fromkeys(["dog", "bowl", "'s", "'em", "l'", "homme"], ways))
    words = join_clitics(tokenise(text, lexicon), text, vocabulary.split().__contains__)
    assert words == expected.split()
