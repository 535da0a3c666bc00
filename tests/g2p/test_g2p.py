import itertools
import random

import numpy as np
import pytest

from segscore.g2p.graphones import _compute_posteriors, _find_best_paths
from segscore.g2p.joint_sequence import JointSequenceModel, strip_accents
from segscore.lexicons.lexicon import Lexicon, Pronunciation, read_lexicon


def said(word):
    """Rules like Italian's: c depends on what follows, h is silent and x is two phones."""
    for old, new in [("ce", "Ce"), ("ci", "Ci"), ("c", "k"), ("h", ""), ("x", "ks"), ("ll", "L")]:
        word = word.replace(old, new)
    return tuple(word)


def invented(count):
    chance, onsets = random.Random(0), ["c", "ch", "x", "ll", "l", "t", "m", "ñ", "s", "k"]
    syllables = [onset + vowel for onset in onsets for vowel in "aeiou"]
    return list(dict.fromkeys("".join(chance.choices(syllables, k=3)) for _ in range(count)))


def lexicon(words, say=said):
    return Lexicon({word: (Pronunciation(say(word)),) for word in words})


@pytest.fixture(scope="module")
def model():
    return JointSequenceModel.learn(lexicon(invented(600)[:500]))


def test_the_rules_of_a_spelling_are_learnt_from_its_lexicon(model):
    unseen = invented(600)[500:]
    assert model.guess(unseen) == [[said(word)] for word in unseen]


def test_case_unknown_accents_and_marks_give_way_but_an_unknown_letter_does_not(model):
    found = model.guess(["CIÑA", "tému-xa", "tabu", "", "-", "ta" * 40])
    assert found == [[said("ciña")], [said("temuxa")], [], [], [], []]


def test_a_character_may_stand_for_a_whole_syllable():
    chance = random.Random(0)
    sounds = {chr(0x4E00 + i): tuple(chance.choices("abcdefgh", k=2 + i % 3)) for i in range(40)}

    def say(word):
        return sum(map(sounds.get, word), ())

    words = list(dict.fromkeys("".join(chance.choices(list(sounds), k=2)) for _ in range(700)))
    model = JointSequenceModel.learn(lexicon([*sounds, *words[20:]], say))
    assert model.guess(words[:20]) == [[say(word)] for word in words[:20]]


def test_nothing_is_guessed_where_spelling_says_little(demo):
    chance = random.Random(0)
    arbitrary = lexicon(invented(300), lambda _: tuple(chance.choices("abcdefghij", k=5)))
    for poor in (arbitrary, read_lexicon(demo / "lexicon.txt"), lexicon(["ta"]), Lexicon({})):
        assert JointSequenceModel.learn(poor).guess(["tame"]) == [[]]


def test_a_tenth_of_cmudict_gets_most_other_words_right(shared):
    text = (shared / "data/cmudict/cmudict.dict").read_text().translate(dict.fromkeys(b"012"))
    rows = (line.split(" #")[0].split() for line in text.splitlines()[::5])
    phones = {word: tuple(rest) for word, *rest in rows if word.isalpha()}
    words = list(phones)
    found = JointSequenceModel.learn(lexicon(words[::2], phones.get)).guess(words[1::60], 3)
    ranks = [(phones[w] in own[:1], phones[w] in own) for w, own in zip(words[1::60], found)]  # noqa: B905
    first, among = np.mean(ranks, 0)
    assert first > 0.45 and among > first + 0.1


def test_posteriors_and_best_paths_agree_with_every_alignment_enumerated():
    chances, ends = np.random.default_rng(0).random((4, 3, 7, 3)), np.array([2, 4, 6])
    shares, best = np.zeros_like(chances), []
    for w, end in enumerate(ends):
        paths = [path for path in itertools.product(range(3), repeat=4) if sum(path) == end]
        cells = [(range(4), path, np.cumsum([0, *path[:-1]]), w) for path in paths]
        weights = np.array([chances[each].prod() for each in cells])
        for each, weight in zip(cells, weights / weights.sum(), strict=True):
            shares[each] += weight
        best.append(list(paths[weights.argmax()]))
    assert _find_best_paths((1e4 * np.log(chances)).astype(np.int32), ends).T.tolist() == best
    np.testing.assert_allclose(_compute_posteriors(chances, ends), shares, atol=1e-12)


def test_accents_go_but_the_marks_of_other_scripts_stay():
    words = ["Café", "naïve", "Søren", "Straße", "が", "한"]
    assert list(map(strip_accents, words)) == ["cafe", "naive", "soren", "strasse", "が", "한"]
