"""Screening names: collisions, several guesses, similarity, and the frequencies of words."""

import math

import pytest

import segscore
from segscore import InputError, load_distances, word_classes, word_distances, word_index
from segscore.commands.distance import summary

ANIMALS = "cat K AE T\nkat K AE T\ncap K AE P\nbat B AE T\nbig_cat B IH G K AE T\ndog D AO G\n"
ARPA = """\\data\\
ngram 1=8
ngram 2=1

\\1-grams:
-99 <s>
-1 </s>
-1 BAT
-1 Bat
-2 CAT
-3 CAP
-2 BIG
-4 DOG

\\2-grams:
-0.5 BIG CAT

\\end\\
"""


@pytest.fixture
def write(tmp_path):
    def write(name, text):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return write


@pytest.fixture
def animals(write):
    return write("animals", ANIMALS)


def neighbours(**keys):
    return list(load_distances(word_distances(**keys)).neighbours())


@pytest.mark.parametrize("ranking", ["distance", "similarity", "lm"])
def test_a_query_that_is_in_the_list_comes_first_at_0(ranking, animals, write):
    """It comes before its earlier homophone too, and whatever its own phones are."""
    keys = {"distance": {}, "similarity": {"similarity": True}, "lm": {"lm": write("lm", ARPA)}}
    keys = {"lexicon": animals, **keys[ranking]}
    queries = write("new", "KAT K AE T\nzog Z AO G\nDog D AA G\n")
    run = word_distances(**keys, queries=queries, top=1)
    found = list(load_distances(run).neighbours())
    assert found[::2] == [("KAT", "kat", 0), ("Dog", "dog", 0)]
    assert found[1][0] == "zog" and found[1][2] > 0
    assert "the list already has 2 of the queries: KAT, Dog" in summary(run.metrics)
    assert segscore.make_report(run).read_text("utf-8").count('badge">already in the list') == 2
    index = word_index(**keys)
    assert index.nearest("KAT", 1) == index.nearest("KAT", None, within=1e-9)[:1] == [("kat", 0)]
    assert "kat" not in dict(index.nearest("KAT", None, itself=False))


def test_a_list_compared_with_itself_has_no_word_as_its_own_neighbour(animals):
    for keys in {}, {"spelling": 0.5}:
        found = neighbours(lexicon=animals, top=99, **keys)
        assert len(found) == 6 * 5 and all(word != other for word, other, _ in found)


def test_an_unknown_name_collides_by_any_of_its_guesses(write):
    """In this language, i is said as IH about twice as often as it is as AY."""
    letters = "bdgkmnpt"
    words = [(a + v + c, v) for a in letters for v in "aio" for c in letters if a + c != "bt"]
    lines = [f"{word} {word[0].upper()} {v.upper()}H {word[2].upper()}\n" for word, v in words]
    lines += [line.replace("IH", "AY") for line in lines[::2] if "IH" in line]
    lexicon = write("words", "".join(lines) + "byte B AY T\nbitt B IH T\n")
    keys = {"lexicon": lexicon, "queries": write("new", "bit\n"), "within": 0.5}
    assert [other for _, other, _ in neighbours(**keys, guesses=1)] == ["bitt"]
    run = word_distances(**keys)
    assert [other for _, other, _ in load_distances(run).neighbours()] == ["byte", "bitt"]
    assert (run.out / "guesses.txt").read_text().startswith("bit\tB IH T\nbit\tB AY T\n")
    assert "B IH T · B AY T" in segscore.make_report(run).read_text("utf-8")
    assert word_index(lexicon=lexicon).nearest("bit", None, within=0.5) == [
        ("byte", 0),
        ("bitt", 0),
    ]


def test_similarity_puts_a_long_name_with_two_edits_above_a_short_one_with_one(write):
    lexicon = write("words", "ab A B\nac A C\nlong D E F G H I J K\nlung D E F G H I X Y\n")
    index = word_index(lexicon=lexicon, similarity=True)
    assert index.similar("ab", 1, itself=False)[0][:3] == ("ac", 0.5, 0.5)
    assert index.similar("long", 1, itself=False)[0][:3] == ("lung", 0.75, 0.75)
    assert index.similar("ab", None)[-1].similarity == 0
    assert index.similar(["A", "B"], 1)[0][:2] == ("ab", 1)
    assert neighbours(lexicon=lexicon, similarity=True, within=0.3) == [
        ("long", "lung", 0.25),
        ("lung", "long", 0.25),
    ]


def test_spelling_is_blended_with_sound(write):
    """Four of the six letters match in order, and the first two make up a fifth of the rest."""
    lexicon = write("words", "C-Ap K AE P\ncät K AH T\n=dog D AO G\n")
    sound, spelling = 1 / 3, 4 / 6 + 0.2 * 2 / 6
    expected = pytest.approx((0.75 * sound + 0.25 * spelling, sound, spelling))
    match = word_index(lexicon=lexicon, spelling=0.25).similar("C-Ap", 2)[1]
    assert match.word == "cät" and match[1:] == expected
    run = word_distances(lexicon=lexicon, spelling=0.25, top=1)
    header, first, _, last = (run.out / "neighbours.tsv").read_text("utf-8").splitlines()
    assert header == "word\tneighbour\tdistance\tsimilarity\tsound\tspelling"
    assert first.split("\t")[3:] == ["0.433", "0.333", "0.733"] and last.startswith("'=dog\t")
    page = segscore.make_report(run).read_text("utf-8")
    assert all(f">{figure}<" in page for figure in ("0.433", "0.333", "0.733", "25%"))


def test_free_and_forbidden_gaps_keep_similarity_between_0_and_1(animals, write):
    phones = segscore.read_lexicon(animals).phones
    for cost in "0", "inf":
        costs = write("costs", "".join(f"{p} - {cost}\n- {p} {cost}\n" for p in phones))
        matrix = load_distances(word_distances(lexicon=animals, costs=costs, spelling=0.3)).matrix()
        assert ((matrix >= 0) & (matrix <= 1)).all() and not matrix.diagonal().any()


def test_a_rare_word_is_farther_by_its_rarity(animals, write):
    """The model has five words. `bat` counts in both its cases, and `kat` as the rarest."""
    keys = {"lexicon": animals, "lm": write("lm", ARPA), "rarity": 2}
    chances = {"cat": 0.01, "kat": 1e-4, "cap": 1e-3, "bat": 0.2, "big_cat": 10**-2.5, "dog": 1e-4}
    edits = {"cat": 1, "kat": 1, "cap": 0, "bat": 2, "big_cat": 4, "dog": 3}
    expected = {word: edits[word] + 2 * math.log(1 + 8 / (5 * p)) for word, p in chances.items()}
    expected["cap"] = 0
    run = word_distances(**keys)
    assert load_distances(run).matrix()[2] == pytest.approx(list(expected.values()))
    assert dict(word_index(**keys).nearest("cap", None)) == pytest.approx(expected)
    assert "the language model lacks 1 word" in summary(run.metrics)
    assert "Likeliest mishearings" in segscore.make_report(run).read_text("utf-8")


def test_without_a_lexicon_the_language_model_says_what_may_be_heard(demo_model, write):
    first, second, *_ = segscore.load_model(demo_model).lexicon.entries
    lm = write("lm", ARPA.replace("DOG", first.upper()).replace("CAP", second))
    assert word_index(demo_model, lm=lm).words == [first, second]


def test_an_english_model_with_a_language_model_ranks_as_listeners_hear(write):
    lexicon = write("words", "bat B AE1 T\nshat SH AE1 T\npat P AE1 T\n")
    keys = {"lexicon": lexicon, "lm": write("lm", ARPA), "top": 1}
    run = word_distances("english", **keys)
    assert run.metrics["method"] == "listener"
    found = list(load_distances(run).neighbours())
    assert found[0][:2] == ("bat", "pat") and found == neighbours(**keys, method="listener")
    assert word_distances("english", **keys, method="phonemic").metrics["method"] == "phonemic"


def test_classes_follow_a_run_s_similarity_but_not_its_frequencies(animals, write):
    plain = word_classes(lexicon=animals).metrics["tree_weight"]
    weighed = word_distances(lexicon=animals, lm=write("lm", ARPA))
    assert word_classes(weighed).metrics["tree_weight"] == plain == 0 + 1 + 1 + 3 + 3
    similar = word_classes(word_distances(lexicon=animals, similarity=True))
    assert similar.metrics["tree_weight"] == pytest.approx(0 + 1 / 3 + 1 / 3 + 3 / 4.5 + 1)
    with pytest.raises(InputError, match="need the whole matrix"):
        word_classes(word_distances(lexicon=animals, similarity=True, top=2))


def test_another_language_model_is_another_job(animals, write, tmp_path):
    keys = {"lexicon": animals, "out": tmp_path / "out"}
    word_distances(**keys, lm=write("lm", ARPA))
    with pytest.raises(InputError, match="the contents of lm differ"):
        word_distances(**keys, lm=write("lm", ARPA.replace("-3 CAP", "-2 CAP")))


def test_keys_that_do_not_fit_are_refused(animals, write):
    lm, other = write("lm", ARPA), write("other", "ma m a˥\n")
    for keys, message in (
        ({"spelling": 50}, "spelling=50.0 is too large"),
        ({"rarity": 1}, "rarity= needs lm="),
        ({"lm": lm, "spelling": 0.5}, "Give lm=, or similarity="),
        ({"lm": lm, "model": "x", "corpus": "y"}, "acoustic takes none of"),
        ({"lm": lm, "lexicon": other}, "has none of the words, such as ma"),
        ({"method": "listener", "lexicon": other}, "knows only CMUdict's phones"),
    ):
        with pytest.raises(InputError, match=message):
            word_distances(**{"lexicon": animals} | keys)
    with pytest.raises(InputError, match="needs an index made with similarity=True"):
        word_index(lexicon=animals).similar("cat")
    with pytest.raises(InputError, match="phones have no spelling"):
        word_index(lexicon=animals, spelling=0.5).nearest(["K", "AE", "T"])


def test_a_name_keeps_its_capitals_even_if_the_dictionary_knows_it(write):
    names = write("names", "Zantac\nCelexa\nNew York\napple\nAPPLE\n")
    run = word_distances("english", names, queries=write("new", "ZANTAC\nProzac\n"), top=1)
    found = load_distances(run)
    assert found.words == ["Zantac", "Celexa", "New_York", "apple"]
    assert [pair[0] for pair in found.neighbours()] == ["Zantac", "Prozac"]


def test_a_list_with_no_dictionary_to_say_it_names_the_extra(write, monkeypatch):
    monkeypatch.setattr("importlib.util.find_spec", lambda _: None)
    with pytest.raises(InputError, match=r"names: these words have no phones.*segscore\[english\]"):
        word_distances("english", write("names", "Celebrex\nCelexa\n"), top=1)
