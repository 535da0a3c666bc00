import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from open_lexicon import EVERY_WORD
from segscore.errors import InputError
from segscore.formats.jsgf import read_jsgf
from segscore.graphs.grammars import build_grammar_graph
from segscore.graphs.words import Mark


def graph_of(folder, main, **others):
    for name, text in {"main": main, **others}.items():
        path = folder / (name.replace("__", "/") + ".gram")
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
    return build_grammar_graph(read_jsgf(folder / "main.gram"), EVERY_WORD)


@pytest.mark.parametrize(
    ("header", "codec", "word"),
    [
        ("#JSGF V1.0 ISO8859-5 ru;", "iso8859-5", "привет"),
        ("#JSGF V1.0 ISO8859_1;", "latin-1", "café"),
        ("#JSGF V1.0 GB2312 zh;", "gbk", "你好"),
        ("#JSGF V1.0 SJIS ja;", "shift_jis", "はい"),
        ("#JSGF V1.0 JIS ja;", "iso2022_jp", "はい"),
        ("#JSGF V1.0 UTF-16;", "utf-16", "café"),
        ("#JSGF V1.0 UTF-8;", "utf-8-sig", "café"),
        ("#JSGF V1.0 ISO8859-1;", "utf-8", "café"),  # saved again by a modern editor
        ("#JSGF V1.0 en-US;", "utf-8", "café"),
        ("#JSGF V1.0 zlib;", "utf-8", "café"),
        ("", "utf-8", "café"),
    ],
)
def test_jsgf_header_names_the_encoding(tmp_path, header, codec, word):
    text = f"{header}\r\ngrammar g;\r\npublic <a> = {word};\r\n"
    assert graph_of(tmp_path, text.encode(codec)).words == {word}


def test_jsgf_quotes_and_tags_hide_operators_and_comments(tmp_path):
    graph = graph_of(tmp_path, r'public <a> = "a|b//\"" {x; /* \} */} /* c */ C# // d' + "\n;")
    assert graph.words == {'a|b//"', "C#"}
    assert Mark("tag", "x; /* } */") in [arc.label for arc in graph.arcs]


def test_jsgf_imports_resolve_by_package_wildcard_and_qualified_name(tmp_path):
    graph = graph_of(
        tmp_path,
        "grammar main; import <com.acme.colours.*>; import <sizes.size>;"
        "public <a> = <colour> <sizes.size> <shade> <shapes.shape> <main.b>; <shade> = mine;"
        "public <b> = back;",
        com__acme__colours="grammar com.acme.colours; import <com.acme.base.red>;"
        "public <colour> = <red> | <b>; <b> = blue; public <shade> = theirs;",
        com__acme__base="grammar com.acme.base; public <red> = red;",
        sizes="grammar sizes; import <main.b>; public <size> = big <b>; public <other> = small;",
        shapes="grammar shapes; public <shape> = round;",
    )
    assert graph.words == {"red", "blue", "big", "back", "mine", "round"}
    assert len(read_jsgf(tmp_path / "main.gram").files) == 5


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("public <a> = x\n<b> = y;", ":2: .*does <a> on line 1 lack its ';'"),
        ("public <a> = x\n\n", ":1: expected ';'.*end of the file"),
        ("public <a> = (x |\n y;", r":2: expected '\)' to close the '\(' of line 1"),
        ("public <a> = x | | y;", "<NULL> stands for nothing"),
        ("public <a> = <nmber>; <number> = x;", "Did you mean 'number'"),
        ("<a> = x;\n<a> = y;", ":2: <a> is already defined on line 1"),
        ("<NULL> = x;", "built in"),
        ("public <a> = /2/ x | y;", "every alternative a /weight/"),
        ("public <a> = /-1/ x | /nan/ y;", "/-1/ is not a weight"),
        ("public <a> = /0/ x | /0/ y;", "weight 0"),
        ("public <a> = and/or;", "in quotes"),
        ("public <a> = x {tag;", "no closing }"),
        ("/* public <a> = x;", r"no closing \*/"),
        ("public <a> = 是｜不;", "operators are ASCII"),
        ("<?xml version='1.0'?>", "rule name"),
        ("public <a> = " + "(" * 5000, "nested over 100"),
        ("public <a> = x" + "+" * 5000 + ";", "100 or more"),
        ("public <a> = " + "x" * 5000, "over 1000 characters"),
        ("import <absent.*>;", "cannot find the grammar 'absent'"),
        ("import <../one.x>;", "with no folder"),
        ("import <one.hidden>;", "not public"),
        ("import <one.y>;", "has no rule <y>"),
        ("import <one.*>; import <two.*>; public <a> = <x>;", "<one.x> or <two.x>"),
    ],
    ids=lambda value: value[:20],
)
def test_faulty_jsgf_is_refused_with_its_line_and_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        graph_of(tmp_path, text, one="public <x> = a; <hidden> = b;", two="public <x> = c;")


PIECES = ["x", "y", "<a>", "<b>", "<NULL>", "<VOID>", "{t=$}", "/2/", "<main.a>", ";<c>="]


@settings(max_examples=300)
@given(
    st.lists(st.sampled_from(PIECES * 2 + list('|*+()[]{}"/\\<')) | st.characters(codec="utf-8"))
)
def test_any_jsgf_text_compiles_or_is_refused(tmp_path_factory, pieces):
    with contextlib.suppress(InputError):
        text = f"public <a> = x {' '.join(pieces)}; <b> = [y <a>];"
        assert graph_of(tmp_path_factory.getbasetemp(), text).finals
