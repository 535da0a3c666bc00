import pytest

from segscore import InputError
from segscore.lexicons.tokens import TokenSet, read_tokens


def read(tmp_path, text, columns):
    (tmp_path / "tokens").write_bytes(text.encode())
    return read_tokens(tmp_path / "tokens", columns)


@pytest.mark.parametrize(
    ("text", "blank", "separator"),
    [
        ("<pad>\n|\na\nb\n", 0, "|"),
        ("\ufeff<blank>\r\n<space>\r\na\r\nb\r\n", 0, "<space>"),
        ("b 3\n<blk> 0\n▁ 1\na 2\n#0 4\n#1 5\n", 0, "▁"),
        ('{"b": 3, "a": 2, "[PAD]": 1, "|": 0}', 1, "|"),
        ('["", " ", "a", "b"]', 0, " "),
        ("-\n|\na\nb\n", 0, "|"),
        ("<unk>\t0\n▁a\t-1.5\na\t-2.0\n", 3, None),
    ],
)
def test_other_toolkits_lists_are_read(tmp_path, text, blank, separator):
    tokens = read(tmp_path, text, 4)
    assert (tokens.blank, tokens.separator, tokens.columns["a"]) == (blank, separator, 2)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("<blk>\na\nb\n", "lists 3 tokens, but the scores have 4 columns"),
        ("a\nb\nc\nd\n", "no token is the blank"),
        ("<blk>\na\nb\na\n", "listed twice"),
        ("| 900\na 80\nb 70\n", "numbered from 0 to 2"),
        ("<blk> 0\na 1\nb\nc 3\n", "a number on every line"),
        ('{"a": 0,', "not valid JSON"),
        ("<blk>\na@@\nb\nc\n", "SentencePiece"),
        ("<blk>\n<s>\n</s>\n|\n", "no token that a word could begin with"),
    ],
)
def test_a_bad_list_is_refused(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        read(tmp_path, text, 4)


def test_case_accents_and_hyphens_give_way():
    tokens = TokenSet(("<blk>", "|", *"ACEF'"), 0)
    words = ["café", "Ace’", "a-face", "a.c.", "c3", ""]
    found = [["".join(each) for each in tokens.spellings(word)] for word in words]
    assert found == [["CAFE"], ["ACE'"], ["A|FACE"], ["AC"], [], []]


def test_a_word_has_several_spellings_in_subwords():
    tokens = TokenSet(("<blk>", "he", "▁t", "▁the", "re", "▁", *"ther"), 0)
    assert tokens.spellings("there")[0] == ("▁the", "re")
    assert ("▁t", "he", "re") in tokens.spellings("there")
    assert tokens.spellings("he")[0] == ("▁", "he")
    assert TokenSet(("[PAD]", "the", "##re"), 0).spellings("there") == [("the", "##re")]
