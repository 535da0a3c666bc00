import pytest
from hypothesis import given
from hypothesis import strategies as st

from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.text.transcripts import tokenise

WORDS = (
    "a don't well known x-ray email in in. mr. u.s. 'em students' rock 'n' roll l' homme café "
    "laughter [noise] 研究 研究生 生命 命 起源 的 卡拉OK 我 唱"
)
LEXICON = Lexicon(dict.fromkeys(WORDS.split(), (Pronunciation(("p",)),)))


@pytest.mark.parametrize(
    ("written", "words"),
    [
        ("Well, DON’T!", "well don't"),
        ("“Well”—known... (rock) ‘roll’", "well known rock roll"),
        ("well--known well-known well‑known", "well known well known well known"),
        ("X-ray e-mail", "x-ray email"),
        ("Mr. in. U.S.", "mr. in u.s."),
        ("rock 'n' roll 'em, students'", "rock 'n' roll 'em students'"),
        ("L’homme", "l' homme"),
        ("CAFE\u0301", "café"),
        ("<s> A(2) <sil> a </s>", "a a"),
        ("[NOISE] [laughter] <unk>", "[noise] [laughter] <unk>"),
        ("Zebra, 1,000 10:30 3.5 50% &", "Zebra 1,000 10:30 3.5 50% &"),
        ("well-Zebra zig-zag", "well Zebra zig-zag"),
        ("研究生命的起源。", "研究 生命 的 起源"),
        ("我唱卡拉ok，well", "我 唱 卡拉OK well"),
        ("我喜欢研究MP3", "我 喜欢 研究 MP3"),
        (" … -- ", ""),
    ],
)
def test_transcript_becomes_the_lexicons_words_and_keeps_unknown_ones(written, words):
    assert tokenise(written, LEXICON) == words.split()


def test_without_a_lexicon_only_punctuation_goes():
    assert tokenise("“Don’t”, well-known 研究生命。") == ["Don't", "well-known", "研究生命"]


@given(st.lists(st.sampled_from([*WORDS.split(), *" ,.-'’_\"!/:é9X欢"]), max_size=12))
def test_no_letter_or_digit_is_ever_lost(pieces):
    def letters(text):
        return [char for char in text.lower() if char.isalnum()]

    words = tokenise("".join(pieces), LEXICON)
    assert letters("".join(words)) == letters("".join(pieces))
    assert all(word.split() == [word] for word in words)


def test_kaldis_silence_word_is_dropped():
    assert tokenise("!SIL hello <sil>") == ["hello"]


def test_a_phrase_of_the_lexicon_is_one_word_unless_its_words_would_do():
    entries = ("Lights_on", "new_york", "new", "york", "to")
    lexicon = Lexicon(dict.fromkeys(entries, (Pronunciation(("x",)),)))
    assert tokenise("lights ON to New York", lexicon) == ["Lights_on", "to", "new", "york"]
    assert tokenise("New York.", lexicon) == ["new_york"]
