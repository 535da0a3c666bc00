"""Each word of the lexicon here is one phone, its own name, so a pronunciation reads as words."""

import pickle

import pytest
from hypothesis import given
from hypothesis import strategies as st

from segscore.g2p.pronouncer import Pronouncer
from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.text import numbers
from segscore.text.spoken_forms import END, START, SpokenForms, build_spoken_forms
from segscore.text.transcripts import tokenise

WORDS = [
    *numbers.ONES,
    *numbers.TENS,
    *numbers.SCALES,
    *numbers.MONTHS,
    *"abcdfghimnprstuw",
    *"""hundred and oh the of first second third fourth twelfth twentieth hundredth sixties
    hundreds point half quarter quarters past to o'clock dollar dollars cents pounds pence euros
    percent minus plus degrees celsius kilograms captain number no jan chapter henry eighth dot at
    double cafe hatchet club page equals in inches noon shop com slash colon""".split(),  # noqa: SIM905
]


def named(words):
    return Lexicon({word: (Pronunciation((word,)),) for word in words})


ENGLISH = named(WORDS)


class Speller:
    def guess(self, words, most):
        return [[(word.lower() + "?",)] for word in words]


def pronouncer(lexicon=ENGLISH, guess=True, **more):
    return Pronouncer(
        lexicon, lambda: lexicon, (lambda _: Speller()) if guess else None, {}, **more
    )


def can_say(variants, words):
    if not isinstance(variants, SpokenForms):
        return tuple(words) in [each.phones for each in variants]
    states = {START}
    for word in words:
        states = {b for a, b, ways in variants.arcs if a in states and ways[0].phones == (word,)}
    return END in states


@pytest.mark.parametrize(
    ("text", "token", "forms"),
    [
        ("7", "7", "seven"),
        ("(105)", "105", "one hundred and five; a hundred five; one oh five; one zero five"),
        ("1965,", "1965", "nineteen sixty five; one thousand nine hundred sixty five"),
        ("1905", "1905", "nineteen oh five; nineteen hundred and five"),
        ("2008", "2008", "two thousand and eight; twenty oh eight"),
        ("1,500", "1,500", "one thousand five hundred; fifteen hundred"),
        ("2,000,019", "2,000,019", "two million nineteen"),
        ("007", "007", "double oh seven; zero zero seven"),
        ("3.14.", "3.14", "three point one four; three point fourteen"),
        ("-0.5", "-0.5", "minus zero point five; minus point five"),
        (".5", ".5", "point five"),
        ("May 2nd", "2nd", "second; the second"),
        ("4 July", "4", "four; the fourth of"),
        ("121st", "121st", "one hundred and twenty first"),
        ("20th", "20th", "twentieth"),
        ("the 1960s", "1960s", "nineteen sixties"),
        ("'60s", "60s", "sixties"),
        ("1914–18", "1914–18", "nineteen fourteen to eighteen"),
        ("268-4142", "268-4142", "two sixty eight forty one forty two"),
        ("10:30", "10:30", "ten thirty; half past ten"),
        ("at 9:05pm", "9:05pm", "nine oh five p m; five past nine p m"),
        ("at 14:45", "14:45", "fourteen forty five; a quarter to three; two forty five"),
        ("at 12:00", "12:00", "twelve o'clock; twelve; noon"),
        ("3/4/2020", "3/4/2020", "march fourth twenty twenty; the third of april twenty twenty"),
        ("11-27-57", "11-27-57", "eleven twenty seven fifty seven"),
        ("2020-01-12", "2020-01-12", "january twelfth twenty twenty"),
        ("3/4", "3/4", "three quarters"),
        ("2½", "2½", "two and a half"),
        ("$1", "$1", "one dollar; a dollar"),
        ("$5.50", "$5.50", "five dollars and fifty cents; five fifty"),
        ("£0.20", "£0.20", "twenty pence"),
        ("€2.5m", "€2.5m", "two point five million euros; two and a half million euros"),
        ("$5 million", "million", "million dollars; million"),
        ("50%", "50%", "fifty percent"),
        ("20°C", "20°C", "twenty degrees celsius; twenty degrees"),
        ("5kg", "5kg", "five kilograms"),
        ("6 in", "in", "in; inches"),
        ("1 + 2", "+", "plus"),
        ("B52", "B52", "b fifty two"),
        ("R&D", "R&D", "r and d"),
        ("a@shop.com", "a@shop.com", "a at shop dot com"),
        ("in C++,", "C++", "c plus plus"),
        ("50+", "50+", "fifty plus"),
        ("at shop.com.", "shop.com", "shop dot com"),
        ("(www.shop.com/page)", "www.shop.com/page", "w w w dot shop dot com slash page"),
        (
            "http://shop.com/",
            "http://shop.com",
            "shop dot com; h t t p colon slash slash shop dot com",
        ),
        ("Capt. Henry", "Capt", "captain"),
        ("Jan. 5", "jan", "january; jan"),
        ("No. 5", "no", "number; no"),
        ("Henry VIII", "VIII", "the eighth; eight"),
        ("Chapter I", "i", "one; i"),
        ("１２", "１２", "twelve"),
    ],
)
def test_a_token_keeps_its_spelling_and_has_its_spoken_forms(text, token, forms):
    words = tokenise(text, ENGLISH)
    entries = pronouncer().transcripts([words], 3)
    assert tokenise(text, Lexicon(ENGLISH.entries | entries)) == words
    for form in forms.split(";"):
        assert can_say(entries[token], form.split()), form


def test_the_likeliest_form_comes_first_and_wrong_ones_are_absent():
    entries = pronouncer().words(["1965", "365", "$2", "1900"])
    assert [" ".join(ways[0].phones) for ways in entries.values()] == [
        "nineteen sixty five",
        "three hundred sixty five",
        "two dollars",
        "nineteen hundred",
    ]
    assert not can_say(entries["1965"], ["nineteen", "sixty"])
    assert pronouncer().transcripts([["no", "in", "i", "million"]], 3) == {}


def test_capitals_that_spell_a_word_may_also_be_letters_in_mixed_case_text():
    entries = pronouncer().say_capitals(["The AT shop", "IN THE SHOP", "in the club"])
    assert {word: [way.phones for way in ways] for word, ways in entries.items()} == {
        "AT": [("at",), ("a", "t")]
    }
    assert tokenise("At the AT shop", Lexicon(ENGLISH.entries | entries))[::2] == ["at", "AT"]


def value(words):
    """An independent reader of number words."""
    total = group = 0
    for word in words:
        if word in numbers.SCALES:
            total, group = total + group * 1000 ** (1 + numbers.SCALES.index(word)), 0
        elif word == "hundred":
            group *= 100
        else:
            group += 20 + 10 * numbers.TENS.index(word) if word in numbers.TENS else 0
            group += numbers.ONES.index(word) if word in numbers.ONES else 0
    return total + group


@given(st.integers(0, 10**15 - 1) | st.integers(0, 20_000))
def test_a_cardinal_reads_back_as_its_number(n):
    assert value(pronouncer().words([f"{n:,}"])[f"{n:,}"][0].phones) == n


@given(st.lists(st.sampled_from([*"0123456789$€%:/.,-–+&@#°½²٣sx'é", "th", "pm", "9" * 20])))
def test_any_token_gets_forms_that_end_or_none(pieces):
    for variants in pronouncer().transcripts([tokenise("".join(pieces), ENGLISH)], 3).values():
        assert variants and all(each.phones for each in variants)


@pytest.mark.parametrize(
    "words",
    [["uno", "dos", "tres"], [*WORDS, "vierzehn"], [*WORDS, *map(chr, range(0x4E00, 0x4F00))]],
)
def test_english_forms_are_not_forced_on_another_language(words):
    entries = pronouncer(named(words)).transcripts([["21", "$5", "Capt"]], 3)
    assert entries == {"Capt": (Pronunciation(("capt?",)),)}


def test_accents_find_the_plain_spelling_unless_the_language_uses_them():
    plain = pronouncer(guess=False)
    assert plain.words(["Café", "zebra"]) == {"Café": ENGLISH.entries["cafe"]}
    spanish = pronouncer(named(["esta", "más"]))
    assert spanish.words(["está"]) == spanish.guesses == {"está": (Pronunciation(("está?",)),)}


def test_the_audio_may_choose_a_near_spelling_or_initials():
    own = pronouncer()
    entries = own.transcripts([["hatchte", "NHS", "[noise]", "club"]], 3, typos=True)
    assert {word: [" ".join(v.phones) for v in ways] for word, ways in entries.items()} == {
        "hatchte": ["hatchte?", "hatchet"],
        "NHS": ["n h s", "nhs?"],
    }
    assert own.guesses == entries


def test_the_users_own_entry_gets_no_other_forms():
    assert pronouncer(settled={"no"}).transcripts([["no", "5"]], 3).keys() == {"5"}


def test_forms_with_a_word_that_cannot_be_said_are_dropped_and_the_rest_survive_pickling():
    forms = build_spoken_forms(
        "(one | uno) [and] (two | dos three)", lambda w: ENGLISH.entries.get(w, ())
    )
    copy = pickle.loads(pickle.dumps(forms))
    assert [each.phones for each in copy] == [("one", "two"), ("one", "and", "two")]
    assert copy.arcs == forms.arcs and len(forms.arcs) == 4


def test_what_can_be_read_aloud_is_not_listed_as_a_guess():
    reader = pronouncer()
    entries = reader.transcripts([["chapter", "XXIII", "Zorba"]], 1)
    assert can_say(entries["XXIII"], ["twenty", "three"]) and list(reader.guesses) == ["Zorba"]
