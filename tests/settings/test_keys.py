from pathlib import Path

import pytest

from segscore.errors import InputError
from segscore.settings.jobs import Language, SearchInputs
from segscore.settings.keys import build_settings
from segscore.settings.runtime import Runtime


def test_keywords_are_converted_and_sorted_into_their_groups():
    given = {"threads": "3", "lm": "words.arpa"}
    language, runtime = build_settings((Language, Runtime), given, "Recognizer")
    assert language == Language(lm=Path.cwd() / "words.arpa")
    assert runtime == Runtime(threads=3)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"dictionary": "x"}, "Aligner has no key 'dictionary'. Did you mean 'lexicon'"),
        ({"qqq": 1}, "Its keys are corpus, model, lexicon, device"),
        ({"threads": 1.5}, "threads=1.5 is not a whole number"),
        ({"threads": -1}, "the least is 0"),
    ],
)
def test_an_unknown_key_or_a_bad_value_is_refused(given, message):
    with pytest.raises(InputError, match=message):
        build_settings((SearchInputs, Runtime), given, "Aligner")
