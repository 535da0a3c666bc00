import pytest

from segscore.lexicons.lexicon import Lexicon, Pronunciation, read_lexicon
from segscore.records.utterances import Utterance
from segscore.text.phone_transcripts import phone_transcripts
from segscore.text.phones import convert_phones

ARPABET = """AA AE AH AO AW AY B CH D DH EH ER EY F G HH IH IY JH K L M N NG OW OY P R S SH T TH UH
UW V W Y Z ZH""".split()  # noqa: SIM905


def lexicon(**words):
    return Lexicon({word: (Pronunciation(tuple(said.split())),) for word, said in words.items()})


@pytest.mark.parametrize(
    ("word", "ipa", "arpabet"),
    [
        ("stir", "s t ɝ", "S T ER"),
        ("acoustic", "ə kʰ ʉː s tʲ ɪ k", "AH K UW S T IH K"),  # the Montreal Forced Aligner's
        ("choice", "t͡ʃ ɔɪ̯ s", "CH OY S"),  # Wiktionary's
        ("choice", "t ʃ ɔ ɪ s", "CH OY S"),
        ("nutshells", "n ʌ t ʃ eɪ l z", "N AH T SH EY L Z"),
        ("how", "h aw", "HH AW"),
        ("hello", "həˈləʊ", "HH AH L OW"),
        ("giant", "ˈʤaɪ.ənt", "JH AY AH N T"),
        ("little", "l ɪ ɾ ɫ̩", "L IH T AH L"),
        ("ladder", "l ˈæ ɾ ɚ", "L AE D ER"),
        ("car", "k ɑːɹ", "K AA R"),  # eSpeak's
        ("bird", "b ɜː d", "B ER D"),
        ("essay", "e s eɪ", "EH S EY"),
        ("you", "j u", "Y UW"),
        ("click", "ǃ ɪ k", "ǃ IH K"),
    ],
)
def test_ipa_of_any_convention_becomes_arpabet(word, ipa, arpabet):
    assert convert_phones(lexicon(**{word: ipa}), ARPABET) == lexicon(**{word: arpabet})


def test_a_foreign_phone_is_approximated_and_named(caplog):
    found = convert_phones(lexicon(buch="b uː x"), ARPABET)
    assert found == lexicon(buch="B UW HH") and "says x as HH" in caplog.text


def test_a_model_of_ipa_takes_arpabet_and_other_ipa():
    phones = ["kʰ", "k", "ej", "ʉː", "ə", "ɐ", "t"]
    assert convert_phones(lexicon(a="K EY1 T UW0 AH0"), phones) == lexicon(a="k ej t ʉː ə")
    assert convert_phones(lexicon(a="kʰ eɪ tʰ ʌ"), phones) == lexicon(a="kʰ ej t ɐ")


def test_other_phone_sets_are_left_alone():
    for given, phones in [("y eh s", ARPABET), ("zh ang", ARPABET), ("ʃ ə", ["sh", "e", "ao"])]:
        assert convert_phones(lexicon(a=given), phones) == lexicon(a=given)


def test_mfas_dictionary_mostly_comes_out_as_cmudicts(shared):
    mfa = read_lexicon(shared / "formats/lexicon/english_us_mfa_reduced.dict")
    mapped = convert_phones(mfa, ARPABET)
    assert set(mapped.phones) <= {*ARPABET, "spn"}
    rows = (line.split() for line in (shared / "data/cmudict/cmudict.dict").open())
    cmu = {w: tuple(p.rstrip("012") for p in rest) for w, *rest in rows if w in mapped.entries}
    same = [phones in [v.phones for v in mapped.entries[word]] for word, phones in cmu.items()]
    assert sum(same) > 0.7 * len(same)


WORDS = lexicon(**dict.fromkeys(["k", "t", "b", "d", "ae", "ah", "he", "could"], "AH"))


def phones_of(*texts, forced=False):
    utterances = [Utterance(str(i), "a.wav", text=text) for i, text in enumerate(texts)]
    found = phone_transcripts(utterances, WORDS, ARPABET, forced)
    return [
        " ".join(p for s in each.text.split() for p in found.entries[s][0].phones)
        if i in found.numbers
        else None
        for i, each in enumerate(found.utterances)
    ]


@pytest.mark.parametrize(
    "text",
    [
        "HH IY1 K UH1 D",
        "sil hh iy | k uh d sp",
        "h# hv iy kcl k uh dcl d h#",
        "/h iː k ʊ d/",
        "[hiː ˈkʊd]",
        "{HH IY1} {K UH1 D}",
    ],
)
def test_a_transcript_of_phones_is_told_from_words(text):
    assert phones_of(text) == ["HH IY K UH D"]
    assert phones_of("he could", text, "B D") == [None, "HH IY K UH D", None]


def test_phones_that_are_all_words_need_the_corpus_or_the_key():
    assert phones_of("B D F", "AH") == phones_of("K AE T", "he could") == [None, None]
    assert phones_of("K AE T", "AH") == ["K AE T", "AH"]
    assert phones_of("B D", forced=True) == ["B D"]


def test_a_language_that_is_spelt_with_letters_of_ipa_stays_words():
    ewe = lexicon(**{"ɖe": "ɖ e", "nyɛ": "ɲ ɛ", "ku": "k u"})
    utterances = [Utterance("a", "a.wav", text="ɖe nyɛ ku kɛ")]
    assert not phone_transcripts(utterances, ewe, ewe.phones, False).numbers
    assert phones_of("k æ t") == ["K AE T"]
