import pytest

from segscore.errors import InputError
from segscore.spotting.terms import open_terms, split_words

CLEAN = {"Hilda": ("",), "New York": ("",), "Nguyen": ("W IH N",)}
SAVED = {
    "plain": "Hilda\nNew York\nNguyen\tW IH N\n",
    "windows": "\ufeffHilda \r\n\r\nNew  York\r\nNguyen\tW IH N",
    "comments and bullets": "# people\n- Hilda\n2. New York\n• Nguyen W IH N\n",
    "repeats in any case": "Hilda\nHILDA\nNew York\nnew-york\nNguyen\tW IH N\n",
    "one column": 'Terms,\n"Hilda",\n"New York",\nNguyen\tW IH N\n',
    "commas": 'term,pronunciation\nHilda\n"New York",\nNguyen,W IH N\n',
    "titled": "My list;;\n;;\nNote;Sounds like;Keyword\nx;;Hilda\n;;New York\n;W IH N;Nguyen\n",
}


def read(folder, text, encoding="utf-8"):
    (folder / "terms").write_bytes(text.encode(encoding))
    return open_terms(folder / "terms").ways


@pytest.mark.parametrize("text", SAVED.values(), ids=SAVED)
def test_a_list_reads_the_same_however_it_was_saved(text, tmp_path):
    assert read(tmp_path, text) == CLEAN


def test_a_spreadsheets_unicode_text_is_read(tmp_path):
    assert read(tmp_path, SAVED["plain"], "utf-16") == CLEAN


def test_lists_and_dicts_are_terms_too():
    assert open_terms({"Hilda": None, "New York": "", "Nguyen": "W IH N"}).ways == CLEAN
    assert list(open_terms(term for term in ("b", "a", "B")).ways) == ["b", "a"]


def test_what_only_looks_like_a_header_phones_or_a_list_is_a_term(tmp_path):
    terms = ["name", "terms", "Plan B", "A B C D", "1,000 miles", "Washington, D.C."]
    text = "\n".join([*terms[:-1], f'"{terms[-1]}"'])
    assert read(tmp_path, text) == dict.fromkeys(terms, ("",))


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("# nothing\n", None, "no terms"),
        ("Hilda\nAnn, Bob, Cy\n", 2, "several terms or columns"),
        ("Hilda\t12\n", 1, "no pronunciation"),
        ("title\n\nterm,note\nHilda,x\n???,y\n", 5, "no word that is spoken"),
        ("so " * 30, 1, "too long"),
    ],
)
def test_a_bad_list_is_refused_with_its_line(text, line, cause, tmp_path):
    with pytest.raises(InputError, match=cause) as caught:
        read(tmp_path, text)
    assert caught.value.line == line


def test_terms_are_compared_without_case_or_marks_and_chinese_by_character():
    assert split_words("“Saint-Exupéry’s” [cough] 北京!") == ("saint", "exupéry's", "北", "京")
