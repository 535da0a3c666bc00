import functools
import graphlib
import math
import random

import pytest

from open_lexicon import EVERY_WORD
from segscore.errors import InputError
from segscore.formats.jsgf import read_jsgf
from segscore.graphs.grammars import build_grammar_graph
from segscore.graphs.words import Mark
from segscore.lexicons.lexicon import Lexicon, Pronunciation

HALF = math.log(0.5)


@pytest.fixture
def compile_rules(tmp_path):
    def compiled(rules, words=None, **options):
        (tmp_path / "g.gram").write_text(f"#JSGF V1.0;\ngrammar g;\n{rules}\n", "utf-8")
        lexicon = words and Lexicon({word: (Pronunciation(("AH",)),) for word in words.split()})
        return build_grammar_graph(read_jsgf(tmp_path / "g.gram"), lexicon or EVERY_WORD, **options)

    return compiled


def language(graph, longest):
    """Every sentence up to a length, with its best weight. Also checks the graph's contract."""
    leaving = {state: [] for state in range(graph.states)}
    for arc in graph.arcs:
        leaving[arc.source].append(arc)
    epsilon = {
        state: [arc.target for arc in arcs if not isinstance(arc.label, str)]
        for state, arcs in leaving.items()
    }
    graphlib.TopologicalSorter(epsilon).prepare()

    @functools.cache
    def endings(state, room, opened):
        found = {}
        if state in graph.finals:
            assert not opened
            found[()] = graph.finals[state]
        for _, target, label, weight in leaving[state]:
            words, after = (label,) if isinstance(label, str) else (), opened
            if isinstance(label, Mark) and label.kind == "open":
                after = (*opened, label.text)
            elif isinstance(label, Mark) and label.kind == "close":
                assert opened[-1] == label.text
                after = opened[:-1]
            if len(words) <= room:
                for rest, more in endings(target, room - len(words), after).items():
                    found[words + rest] = max(weight + more, found.get(words + rest, -math.inf))
        return found

    return {" ".join(words): weight for words, weight in endings(0, longest, ()).items()}


def best(*sets):
    return {s: max(one.get(s, -math.inf) for one in sets) for s in set().union(*sets)}


def then(first, second):
    pairs = [(a + b, x + y) for a, x in first.items() for b, y in second.items() if len(a + b) <= 4]
    return dict(sorted(pairs, key=lambda pair: pair[1]))


def scaled(sentences, weight):
    return {sentence: old + weight for sentence, old in sentences.items()}


def repeated(once):
    found = {}
    for _ in range(4):
        found = scaled(best(once, then(once, found)), HALF)
    return found


def random_expansion(rng, size, calls, last_calls):
    """JSGF text, and its meaning as a function of the rules' sets of weighted sentences."""
    if size == 0:
        text = rng.choice(["a", "b", "c"] * 2 + ["<NULL>", "<VOID>", *calls, *last_calls * 2])
        fixed = {"<NULL>": {(): 0.0}, "<VOID>": {}}.get(text, {(text,): 0.0})
        return text, lambda rules: rules.get(text, fixed)
    kind = rng.choice("  ||/[+*{")
    x, f = random_expansion(rng, rng.randrange(size), calls, last_calls if kind in "|/[" else [])
    y, g = random_expansion(rng, size - 1, calls, last_calls)
    return {
        " ": (f"({x} {y})", lambda r: then(f(r), g(r))),
        "|": (f"({x} | {y})", lambda r: scaled(best(f(r), g(r)), HALF)),
        "/": (
            f"(/3/ {x} | /1.0/ {y})",
            lambda r: best(scaled(f(r), math.log(0.75)), scaled(g(r), math.log(0.25))),
        ),
        "[": (f"[{y}]", lambda r: scaled(best(g(r), {(): 0.0}), HALF)),
        "+": (f"{x}+", lambda r: repeated(f(r))),
        "*": (f"{x}*", lambda r: scaled(best(repeated(f(r)), {(): 0.0}), HALF)),
        "{": (f"{x} {{slot=$}}", f),
    }[kind]


@pytest.mark.parametrize("recursion", ["none", "right", "any"])
def test_grammar_graph_has_the_sentences_and_weights_of_the_least_fixed_point(
    compile_rules, recursion
):
    names = ["<r0>", "<r1>", "<r2>"]
    for seed in range(150):
        rng, texts, meanings = random.Random(seed), {}, {}
        for i, name in enumerate(names):
            calls = {"none": names[i + 1 :], "right": [], "any": names}[recursion]
            last_calls = names if recursion == "right" else []
            texts[name], meanings[name] = random_expansion(rng, 3, calls, last_calls)
        sets, before = {name: {} for name in names}, None
        while sets != before:
            sets, before = {name: meanings[name](sets) for name in names}, sets
        expected = {" ".join(words): weight for words, weight in sets["<r0>"].items()}
        rules = "public " + "".join(f"{name} = {texts[name]};" for name in names)
        try:
            found = language(compile_rules(rules, depth=int(recursion == "any")), 4)
        except InputError as error:
            assert "no sentence" in str(error), rules
            found = {}
        if recursion == "any":  # cut at a depth: it may lose sentences but never gain one
            assert all(w <= expected[sentence] + 1e-9 for sentence, w in found.items()), rules
        else:
            assert found == pytest.approx(expected), rules


def test_public_rules_are_equally_likely_and_rule_picks_one(compile_rules):
    rules = "public <x> = a; public <y> = /1/ b | /0/ c | /3f/ <z>; <z> = d;"
    assert language(compile_rules(rules), 2) == pytest.approx(
        {"a": HALF, "b": math.log(1 / 8), "d": math.log(3 / 8)}
    )
    assert language(compile_rules(rules, rule="z"), 2) == {"d": 0.0}
    with pytest.raises(InputError, match=r"no rule <zz>\. Did you mean 'z'"):
        compile_rules(rules, rule="zz")


def test_inner_recursion_is_expanded_to_the_depth_or_refused_by_name(compile_rules, caplog):
    rules = "public <pair> = a [<pair>] b;"
    assert set(language(compile_rules(rules, depth=2), 12)) == {"a b", "a a b b", "a a a b b b"}
    assert "<pair> refers to itself" in caplog.text
    with pytest.raises(InputError, match=":3: <pair> refers to itself"):
        compile_rules(rules, depth=0)


def test_rules_that_all_end_in_one_another_are_laid_out_once_each(compile_rules):
    states = range(30)
    choices = " | ".join(f"w{i} <s{i}>" for i in states)
    graph = compile_rules("public " + "".join(f"<s{i}> = end | {choices};" for i in states))
    assert len(graph.arcs) < 2000
    assert len(language(graph, 2)) == 31


def test_word_loop_has_only_the_epsilon_arcs_that_its_marks_need(compile_rules):
    graph = compile_rules("public <s> = ((a | b) | (c | <NULL> d))+;")
    assert sum(not isinstance(arc.label, str) for arc in graph.arcs) == 3
    assert len(graph.arcs) == 7


def test_grammar_tokens_take_the_lexicons_spelling(compile_rules):
    rules = 'public <s> = "new york" | "Los Angeles" | Don’t | 你好世界;'
    graph = compile_rules(rules, "NEW YORK LOS_ANGELES DON'T 你好 世界")
    assert set(language(graph, 3)) == {"NEW YORK", "LOS_ANGELES", "DON'T", "你好 世界"}


def test_grammar_word_missing_from_the_lexicon_is_named_with_its_line(compile_rules, caplog):
    graph = compile_rules("public <s> = go\n(left | rihgt);\n<unused> = other;", "go left")
    assert set(language(graph, 3)) == {"go left"}
    assert "lacks 1 of the grammar's 3 words: 'rihgt' (g.gram:4)" in caplog.text


@pytest.mark.parametrize("expansion", ["halt now", "[halt]"])
def test_missing_word_that_silences_a_public_rule_is_refused(compile_rules, expansion):
    with pytest.raises(InputError, match=r"'halt'.*no sentence for <stop>"):
        compile_rules(f"public <go> = go; public <stop> = {expansion};", "go now")


@pytest.mark.parametrize(
    ("rules", "message"),
    [
        ("<a> = x;", "no public rule"),
        ("public <a> = x <a>;", "no sentence matches <a>"),
        ("public " + "".join(f"<r{i}> = <r{i + 1}> x;" for i in range(300)) + "<r300>=x;", "200"),
        (
            "public " + "".join(f"<r{i}>=<r{i + 1}><r{i + 1}>;" for i in range(40)) + "<r40>=x;",
            "1,0",
        ),
    ],
    ids=["private", "endless", "deep", "exponential"],
)
def test_unusable_grammar_is_refused(compile_rules, rules, message):
    with pytest.raises(InputError, match=message):
        compile_rules(rules)


@pytest.mark.parametrize(
    ("name", "longest", "inside", "outside"),
    [
        ("cards", 3, "ace of clubs", "ace"),
        ("goforward", 4, "go backward two meters", "go ten"),
        ("polite", 3, "kindly thank you", "you"),
        ("public", 2, "import", "comment"),
        ("right_recursion_53", 5, "TEN MILE EQUAL TO METER", "MILE EQUAL TO METER"),
        ("test", 5, "stop and start and stop", "stop and"),
        ("test", 5, "could you stop stop thanks", "go stop"),
    ],
)
def test_other_peoples_grammars_compile(shared, caplog, name, longest, inside, outside):
    sentences = language(
        build_grammar_graph(read_jsgf(shared / f"formats/jsgf/{name}.gram"), EVERY_WORD), longest
    )
    assert inside in sentences
    assert outside not in sentences
    assert not caplog.text


def test_mandarin_word_loop_has_one_arc_for_each_word(shared):
    graph = build_grammar_graph(read_jsgf(shared / "data/aishell/dev/loop.gram"), EVERY_WORD)
    lines = (shared / "data/aishell/dev/text").read_text("utf-8").splitlines()
    assert graph.words == {word for line in lines for word in line.split()[1:]}
    assert len(graph.arcs) == len(graph.words) + 5
