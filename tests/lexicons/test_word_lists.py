import pytest

from segscore.errors import InputError
from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.lexicons.word_lists import read_word_list

SAID = {"go": ["G OW"], "up": ["AH P"], "a": ["AH", "EY"], "b": ["B IY"], "plan": ["P L AE N"]}
KNOWN = Lexicon({w: tuple(Pronunciation(tuple(v.split())) for v in vs) for w, vs in SAID.items()})


@pytest.fixture
def listed(tmp_path):
    def read(text):
        (tmp_path / "list").write_text(text)
        found = read_word_list(
            tmp_path / "list", None, [lambda: KNOWN], lambda x: x.restrict_to(KNOWN.phones)[0]
        )
        return found and {w: [" ".join(v.phones) for v in vs] for w, vs in found.entries.items()}

    return read


def test_words_phrases_and_given_phones_may_be_mixed(listed):
    assert listed("# commands\nGo\nplan B\na plan,\nNope N OW1 P\nno go\tN OW G OW\n") == {
        "go": ["G OW"],
        "plan_b": ["P L AE N B IY"],
        "a_plan": ["AH P L AE N", "EY P L AE N"],
        "Nope": ["N OW P"],
        "no_go": ["N OW G OW"],
    }


def test_a_list_of_nothing_but_phrases_is_a_list(listed):
    assert list(listed("go up\nplan a\n")) == ["go_up", "plan_a"]


@pytest.mark.parametrize("text", ["go G OW\nup AH P\n", "b B\n", "go,G OW\n", "go 1.0 G OW\n", ""])
def test_a_lexicon_is_not_a_list(listed, text):
    assert listed(text) is None


def test_every_unknown_word_is_named_at_once(listed):
    with pytest.raises(InputError, match="list:2: no usable pronunciation of 'cow', 'go moo':"):
        listed("go\ncow\nup\ngo moo\n")


def test_letters_are_a_phrase_and_not_a_word_with_its_phones(listed):
    assert listed("go\nup\na b\nb a b\n").keys() == {"go", "up", "a_b", "b_a_b"}


def test_unknown_words_are_guessed_unless_they_come_with_phones_that_are_wrong(tmp_path):
    def read(text):
        (tmp_path / "list").write_text(text)
        fit, said = lambda x: x.restrict_to(KNOWN.phones)[0], (Pronunciation(("P",)),)
        return read_word_list(
            tmp_path / "list", None, [lambda: KNOWN], fit, lambda ws: dict.fromkeys(ws, said)
        )

    assert read("moo up\ngo up\n").entries["moo_up"][0].phones == ("P", "AH", "P")
    assert read("word\tpronunciation\ngo\tG OW\n") is None
    with pytest.raises(InputError, match="list:2: no usable pronunciation of 'cow K AW':"):
        read("moo\ncow K AW\n")
