import re
from pathlib import Path

import pytest

import segscore
from open_lexicon import EVERY_WORD
from segscore.formats.jsgf import read_jsgf
from segscore.graphs.grammars import build_grammar_graph
from segscore.graphs.ngrams import spellings
from segscore.graphs.senses import Sense, interpret, make_sense_parser
from segscore.lexicons.lexicon import read_lexicon
from segscore.lm.arpa import read_arpa

AN4 = Path(__file__).parents[2] / "examples/an4.gram"
DEMO = Path(segscore.__file__).parent / "bundled/demo"


def sense(tmp_path, rules, sentence):
    (tmp_path / "g.gram").write_text(rules)
    return make_sense_parser(build_grammar_graph(read_jsgf(tmp_path / "g.gram"), EVERY_WORD))(
        sentence.split()
    )


@pytest.fixture(scope="module")
def an4():
    parse = make_sense_parser(build_grammar_graph(read_jsgf(AN4), EVERY_WORD))
    return lambda sentence: parse(sentence.split())


@pytest.mark.parametrize(
    ("expansion", "sentence", "form"),
    [
        ("a {x=1} b {x = 2; y=two words}", "a b", {"x": "2", "y": "two words"}),
        ("(a {x+=1} | b {x+=2})+", "a b a", {"x": "121"}),
        ("(a | b) {x[]=$}+", "a b", {"x": ["a", "b"]}),
        ("a (b c | d) {x=$}", "a b c", {"x": "b c"}),
        ("a [b] {x=$}", "a", {}),
        ("a {A} b {B}", "a b", {"tags": ["A", "B"]}),
        (
            "a {A} (<n>+) {x=$} {y=$} b {B}",
            "a one oh b",
            {"tags": ["A", "B"], "x": "10", "y": "10"},
        ),
        ("<n> {x=$} <n> {Z; y=$}", "oh one", {"tags": ["Z"], "x": "0", "y": "1"}),
        ("((a | b) {$} <n>) {x=$}", "b one", {"x": "b1"}),
        ('a {x="$"; y="a; b"}', "a", {"x": "$", "y": "a; b"}),
        ("a {x=1} b {x[]=2} c {x+=3}", "a b c", {"x": ["1", "23"]}),
        ("a {x=1+1; print(2)}", "a", {"tags": ["print(2)"], "x": "1+1"}),
    ],
)
def test_tags_fill_the_form(tmp_path, expansion, sentence, form):
    rules = f"public <s> = {expansion}; <n> = one {{1}} | oh {{0}};"
    assert sense(tmp_path, rules, sentence).form == form


def test_rule_spans_count_words_and_leave_out_empty_rules(tmp_path):
    rules = "public <s> = <p> go (<n> <n>) {x=$}; <p> = [please]; <n> = one | twenty one;"
    found = sense(tmp_path, rules, "go twenty one one")
    assert found.rules == (("s", 0, 4), ("n", 1, 3), ("n", 3, 4))


def test_right_recursion_keeps_its_first_rule_open_to_the_end(tmp_path):
    rules = "public <list> = x {n+=i} [<more>]; <more> = and <list>;"
    assert sense(tmp_path, rules, "x and x and x") == Sense(
        "list", {"n": "iii"}, (("list", 0, 5), ("more", 1, 2), ("more", 3, 4))
    )


def test_ambiguous_words_get_the_likelier_sense_and_others_none(tmp_path):
    rules = "public <p> = /1/ a | /9/ b; public <q> = /9/ a | /1/ b;"
    assert [sense(tmp_path, rules, word).name for word in "ab"] == ["q", "p"]
    assert sense(tmp_path, rules, "a b") is sense(tmp_path, rules, "") is None


def test_path_without_marks_has_no_sense():
    assert interpret(["just", "words"]) == Sense(None, {}, ())


@pytest.mark.parametrize(
    ("wordings", "name", "form"),
    [
        (["ENTER FIFTY ONE", "ENTER FIVE ONE"], "enter", {"number": "51"}),
        (
            ["ONE OH SIX", "ONE ZERO SIX", "ONE HUNDRED SIX", "ONE HUNDRED AND SIX"],
            "number",
            {"number": "106"},
        ),
        (["FORTY NINE HUNDRED", "FOUR THOUSAND NINE HUNDRED"], "number", {"number": "4900"}),
        (["ONE THOUSAND AND SIX", "TEN OH SIX"], "number", {"number": "1006"}),
        (
            ["ERASE A B C D TEN", "RUBOUT A B C D ONE OH"],
            "erase",
            {"letters": "ABCD", "number": "10"},
        ),
        (["O APOSTROPHE H A R A"], "spelling", {"text": "O'HARA"}),
        (
            [
                "MAY NINTH SIXTY TWO",
                "NINTH OF MAY NINETEEN SIXTY TWO",
                "FIVE NINE SIXTY TWO",
                "OH FIVE OH NINE SIX TWO",
            ],
            "date",
            {"year": "1962", "month": "05", "day": "09"},
        ),
    ],
)
def test_an4_wordings_of_one_sense_give_one_form(an4, wordings, name, form):
    for wording in wordings:
        assert (an4(wording).name, an4(wording).form) == (name, form), wording


def test_an4_grammar_finds_the_question_that_each_training_speaker_answered(shared, an4):
    """An utterance's id names its census question, which the grammar never sees."""
    asked = dict.fromkeys("1245", "spelling") | {
        "3": "number",
        "6": "zip",
        "7": "phone",
        "8": "date",
    }
    lines = [
        line.split(" ", 1) for line in (shared / "data/an4/train/text").read_text().splitlines()
    ]
    senses = {name: an4(text) for name, text in lines}
    assert sum(found is None for found in senses.values()) <= 0.01 * len(lines)
    agreed = [
        found is not None and found.name == asked[question[1]]
        for name, found in senses.items()
        if (question := re.search(r"cen(\d)", name))
    ]
    assert sum(agreed) >= 0.97 * len(agreed) > 500
    lexicon = read_lexicon(shared / "data/an4/etc/an4.dic")
    assert build_grammar_graph(read_jsgf(AN4), EVERY_WORD).words <= set(lexicon.entries)


def test_demo_grammar_lm_and_lexicon_fit_its_transcripts(caplog):
    lexicon = read_lexicon(DEMO / "lexicon.txt")
    graph = build_grammar_graph(read_jsgf(DEMO / "commands.gram"), lexicon)
    lm = read_arpa(DEMO / "commands.arpa")
    assert graph.words == set(spellings(lm, lexicon).values()) == set(lexicon.entries)
    assert not caplog.text
    parse = make_sense_parser(graph)
    for split in ("train", "test"):
        assert all(
            parse(line.split()[1:]) for line in (DEMO / split / "text").read_text().splitlines()
        )
    assert sum(path.stat().st_size for path in DEMO.rglob("*") if path.is_file()) < 3e6
