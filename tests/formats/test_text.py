import codecs
import gzip
import os
import unicodedata

import pytest
from hypothesis import given
from hypothesis import strategies as st

from segscore.errors import InputError
from segscore.formats import text
from segscore.formats.text import read_lines, read_text

CLEAN = "café crème\n你好 世界\n"
NEWS = "我们在这里研究语音识别系统，它的主要作用是把说话的声音转写成文字。\n"


@pytest.fixture
def saved(tmp_path):
    def save(content):
        (tmp_path / "file.txt").write_bytes(content)
        return tmp_path / "file.txt"

    return save


SAME_TEXT = {
    "utf-8": CLEAN.encode(),
    "utf-8 with a mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with a mark": CLEAN.encode("utf-16"),
    "utf-16-be with a mark": codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
    "utf-32 with a mark": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n").encode(),
    "cr": CLEAN.replace("\n", "\r").encode(),
    "decomposed": unicodedata.normalize("NFD", CLEAN).encode(),
    "joined files": b"".join(line.encode("utf-8-sig") for line in CLEAN.splitlines(True)),
    "zero-width space": CLEAN.replace(" ", "\u200b ").encode(),
    "dos end": CLEAN.encode() + b"\x1a",
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
}


@pytest.mark.parametrize("encoding", [None, "cp1252", "gbk"])
@pytest.mark.parametrize("form", SAME_TEXT)
def test_unicode_saved_any_way_is_the_same_text_whatever_the_code_page(saved, form, encoding):
    path = saved(SAME_TEXT[form])
    assert read_text(path, encoding) == CLEAN
    assert list(read_lines(path, encoding)) == [(1, "café crème"), (2, "你好 世界")]


@pytest.mark.parametrize(
    ("codec", "line"),
    [
        ("cp1252", "déjà l’été"),
        ("cp1251", "съешь ещё этих мягких французских булок, да выпей чаю"),
        ("gbk", "你好"),
        ("gbk", NEWS.strip()),
        ("big5", "我們在這裡研究語音識別系統它的主要作用是把說話的聲音轉寫成文字"),
        ("shift_jis", "音声認識システムは話した言葉を文字に変換します"),
        ("euc_kr", "음성 인식 시스템은 사람이 말하는 소리를 문자로 바꾸어 줍니다"),
    ],
)
def test_code_page_is_asked_for_and_then_read(saved, codec, line):
    path = saved(f"plain\n{line}\n".encode(codec))
    with pytest.raises(InputError, match=r"file.txt:2: byte 0x.. is not UTF-8.*encoding="):
        read_text(path)
    assert read_text(path, codec) == f"plain\n{line}\n"


@pytest.mark.parametrize("codec", ["utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("line", ["plain\n", "съешь ещё этих булок\n", "语音 识别 系统\n"])
def test_utf16_without_a_mark_is_asked_for_and_then_read(saved, line, codec):
    with pytest.raises(InputError, match=r"file.txt:1: .*encoding="):
        read_text(path := saved(line.encode(codec)))
    assert read_text(path, codec) == line


def test_short_gbk_that_is_also_valid_utf8_follows_the_named_encoding(saved):
    assert read_text(saved("一".encode("gbk")), "gbk") == "一"


def test_code_page_is_noticed_late_in_a_long_file(saved):
    path = saved(b"plain\r\n" * 50_000 + "é".encode("cp1252"))
    with pytest.raises(InputError, match=":50001: byte 0xE9"):
        read_text(path)
    assert list(read_lines(path, "cp1252"))[-1] == (50_001, "é")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"PK\x03\x04rest", "spreadsheet"),
        (b"{\\rtf1 words}", "rich text"),
        (b"one\ntwo\0\0three and so on\n", ":2: this is not a text file"),
        ("café\0 au lait\n".encode(), ":1: this is not a text file"),
        (gzip.compress(CLEAN.encode() * 50)[:-12], "damaged or cut short"),
        (CLEAN.encode("utf-16")[:-1], "not valid utf-16"),
    ],
    ids=["zip", "rtf", "binary", "stray nul", "short gzip", "short utf-16"],
)
def test_file_that_is_not_text_is_refused_with_what_it_is(saved, content, message):
    with pytest.raises(InputError, match=message):
        read_text(saved(content))


@pytest.mark.parametrize("encoding", ["klingon", "base64"])
def test_unknown_encoding_is_refused(saved, encoding):
    with pytest.raises(InputError, match="not a known encoding"):
        read_text(saved(b"words"), encoding)


def test_path_that_is_no_file_is_refused(tmp_path):
    for path, message in (tmp_path, "a folder"), (tmp_path / "x", "no such"), ("a\0", "not a file"):
        with pytest.raises(InputError, match=message):
            read_text(path)


def test_text_may_come_from_a_shells_pipe():
    reader, writer = os.pipe()
    os.write(writer, CLEAN.encode("utf-16"))
    os.close(writer)
    assert read_text(f"/dev/fd/{reader}") == CLEAN
    os.close(reader)


@given(
    st.text("ab é你\n\r\t", max_size=60), st.sampled_from(["utf-8", "utf-16"]), st.integers(4, 9)
)
def test_lines_and_their_numbers_do_not_depend_on_where_chunks_end(
    tmp_path_factory, content, codec, chunk
):
    path = tmp_path_factory.getbasetemp() / "chunks.txt"
    path.write_bytes(content.encode(codec))
    lines = enumerate(map(str.strip, content.splitlines()), 1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "_CHUNK", chunk)
        assert list(read_lines(path)) == [(number, line) for number, line in lines if line]


def test_short_utf8_with_accents_in_words_is_not_taken_for_the_named_encoding(saved):
    assert read_text(saved("café nǐ hǎo".encode()), "gbk") == "café nǐ hǎo"


def test_a_pipe_can_be_read_twice():
    reading, writing = os.pipe()
    os.write(writing, b"one\n")
    os.close(writing)
    assert [read_text(f"/dev/fd/{reading}") for _ in range(2)] == ["one\n", "one\n"]
    os.close(reading)
