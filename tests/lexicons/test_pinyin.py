import pytest

from segscore.errors import InputError
from segscore.lexicons.lexicon import read_lexicon
from segscore.lexicons.pinyin import convert_pinyin


def units(written):
    return " ".join(convert_pinyin(written.split()))


@pytest.mark.parametrize(
    ("spellings", "expected"),
    [
        (["ni3 hao3", "nǐ hǎo", "ni hao", "Nǐhǎo", "ni3hao3", "ni\u030c-ha\u030co"], "n i h ao"),
        (["lü4", "lv4", "lǜ", "lu:4", "LV"], "l v"),
        (["lüe4", "lve", "lue4"], "l v_ eh"),
        (["ju3", "jü", "jv"], "j v"),
        (["zhuang1"], "zh u_ a_ng _ng"),
        (["tian1"], "t i_ eh_n _n"),
        (["liu2", "liou"], "l i_ ou"),
        (["si4 shi2 qi1"], "s z_i sh zh_i q i"),
        (["xi1 an1", "Xī'ān", "xīān"], "x i a_n _n"),
        (["fangan", "fan3 gan3"], "f a_n _n g a_n _n"),
        (["wanr2", "wánr", "wan2r5"], "w a er"),
        (["de5", "de0", "de"], "d e"),
    ],
)
def test_spellings_of_one_pronunciation_give_the_same_units(spellings, expected):
    assert {units(spelling) for spelling in spellings} == {expected}


@pytest.mark.parametrize("written", ["AH0", "ni7", "xa1", "3", "你", "a" * 300])
def test_what_is_not_pinyin_is_refused(written):
    with pytest.raises(InputError, match="not a pinyin syllable"):
        convert_pinyin([written])


def test_word_that_is_not_pinyin_is_named(tmp_path):
    (tmp_path / "lexicon").write_text("好 hao3\n坏 hwai4\n", encoding="utf-8")
    lexicon, problems = read_lexicon(tmp_path / "lexicon"), []
    assert list(lexicon.convert_units("pinyin", problems).entries) == ["好"]
    assert "'坏'" in str(problems[0])


def test_every_syllable_of_pypinyin_has_units_of_its_own_from_about_fifty():
    pypinyin = pytest.importorskip("pypinyin")
    from pypinyin.contrib.tone_convert import to_initials, to_normal, to_tone3

    readings = pypinyin.pinyin_dict.pinyin_dict
    marked = {s for code in range(0x4E00, 0x9FA6) for s in readings.get(code, "a").split(",")}
    by_units = {}
    for syllable in sorted(marked):
        found = convert_pinyin([syllable])
        assert (
            found == convert_pinyin([to_tone3(syllable)]) == convert_pinyin([to_normal(syllable)])
        )
        if (initial := to_initials(syllable)) and to_normal(syllable) not in ("n", "ng"):
            assert found[0] == initial
        by_units.setdefault(found, set()).add(to_normal(syllable))
    assert len(by_units) > 400
    assert [same for same in by_units.values() if len(same) > 1] == []
    assert 45 <= len({unit for found in by_units for unit in found}) <= 55


@pytest.mark.parametrize("name", ["hsk/lexicon", "hsk/lexicon-910", "aishell/lexicon"])
def test_mandarin_lexicons_convert_whole(shared, name):
    path = shared / f"data/{name}.pinyin"
    words = {line.split()[0] for line in path.read_text(encoding="utf-8").splitlines()}
    assert set(read_lexicon(path).convert_units("pinyin").entries) == words
