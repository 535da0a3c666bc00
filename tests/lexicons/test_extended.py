from hypothesis import given
from hypothesis import strategies as st

from segscore.lexicons.extended import extend_lexicon
from segscore.lexicons.lexicon import Lexicon, Pronunciation

WORD = st.text("aAb_’'中", min_size=1, max_size=3)
ENTRIES = st.dictionaries(WORD, st.just((Pronunciation(("P",)),)), max_size=12)


@given(ENTRIES, ENTRIES, st.lists(WORD, min_size=10))
def test_an_extended_lexicon_finds_words_as_a_new_one_would(base, added, asked):
    found, expected = extend_lexicon(Lexicon(base), added), Lexicon(base | added)
    assert found.entries == expected.entries and found.longest_phrase == expected.longest_phrase
    for word in asked:
        assert found.find(word) == expected.find(word)
        assert found.lengths_ending_in(word[-1]) == expected.lengths_ending_in(word[-1])
