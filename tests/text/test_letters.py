import itertools
import unicodedata
from collections import Counter

import pytest

from segscore.errors import InputError
from segscore.text.letters import count_words, find_alphabet


def alphabet_of(text, digraphs=None, tones=None):
    return find_alphabet(count_words([text] * 10), digraphs, tones)


def spell(alphabet, word):
    return " ".join(alphabet.spell(word))


def test_a_mark_on_many_vowels_is_a_tone_and_any_other_makes_a_letter():
    alphabet = alphabet_of("bá bé bɔ́ ba be bɔ ña śa bẹ́ bẹ")
    assert spell(alphabet, "Ñáśẹ́") == "ñ a ś ẹ"
    assert spell(alphabet, unicodedata.normalize("NFD", "Ñáśẹ́")) == "ñ a ś ẹ"
    assert spell(alphabet_of("bé be ba bo"), "bébe") == "b é b e"


def test_a_letter_that_hardly_comes_alone_makes_a_digraph():
    parts = itertools.product(["sh", "s", "t", "qu"], "aeio", ["n", "t", "s", "k"])
    alphabet = alphabet_of(" ".join(map("".join, parts)), digraphs="auto")
    assert alphabet.digraphs == ["sh"] and spell(alphabet, "shasqui") == "sh a s q u i"


def test_the_keys_outrank_what_would_be_found():
    text = "ngwá ngé nó ga ná wa"
    assert spell(alphabet_of(text, digraphs="ng, NGW"), "ngwánge") == "ngw a ng e"
    assert spell(alphabet_of(text, tones="none"), "ngá") == "n g á"
    assert spell(alphabet_of("bà ba", tones="à"), "bà") == "b a"
    with pytest.raises(InputError, match="letters with tone marks"):
        alphabet_of(text, tones="a")


@pytest.mark.parametrize(
    ("word", "phones"),
    [
        ("Мать", "м а т ь"),
        ("λόγος", "λ ό γ ο σ"),
        ("किताब", "क ि त ा ब"),
        ("नमस्ते", "न म स त े"),
        ("كتاب", "ك ت ا ب"),
        ("한국", "h a n g u g"),
        ("さかな", "s a k a n a"),
        ("ሰላም", "s a l a a m e"),
        ("k'at͡sʰi", "k' a t͡sʰ i"),
        ("nei5-hou2", "n e i h o u"),
    ],
)
def test_any_script_that_spells_sounds_gives_phones(word, phones):
    assert spell(alphabet_of(word), word) == phones


def test_what_was_rare_or_unheard_is_said_as_nearly_as_it_can_be():
    alphabet = find_alphabet(Counter(bata=20, bäta=1), None, None)
    assert alphabet.phones == ("a", "b", "t")
    assert spell(alphabet, "tâxba") == "t a b a"
    assert not any(map(alphabet.spell, ["1960", "[bat]", "мать"]))


@pytest.mark.parametrize("text", ["你好 世界", "12 34"])
def test_signs_that_spell_no_sounds_are_refused(text):
    with pytest.raises(InputError, match="give lexicon=FILE"):
        alphabet_of(text)
