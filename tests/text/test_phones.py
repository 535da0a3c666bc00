import pickle

import pytest

from segscore.lexicons.lexicon import Lexicon, Pronunciation, read_lexicon
from segscore.lexicons.written import Notation
from segscore.records.utterances import Utterance
from segscore.text.phone_transcripts import PhoneTranscripts
from segscore.text.phones import PhoneMap, convert_phones
from segscore.text.transcripts import tokenise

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
        ("click", "ǃ ɪ k", "T IH K"),
    ],
)
def test_ipa_of_any_convention_becomes_arpabet(word, ipa, arpabet):
    assert convert_phones(lexicon(**{word: ipa}), ARPABET) == lexicon(**{word: arpabet})


def test_a_foreign_phone_is_approximated_and_named(caplog):
    found = convert_phones(lexicon(buch="b uː x"), ARPABET)
    assert found == lexicon(buch="B UW HH") and "says x as HH" in caplog.text


def test_a_phone_becomes_the_one_that_is_made_most_like_it():
    pairs = "ɓ̥ B, ɳ N, q K, ɸ F, ɕʷ SH, ʐ ZH, ɭ L, ʀ R, ħ HH, ɯ UW, œ̃ː EH, k͡p K P, t͡ʃʼ CH, e³⁵ EY"
    for ipa, *arpabet in map(str.split, pairs.split(",")):
        assert PhoneMap(ARPABET)(ipa) == tuple(arpabet), ipa


@pytest.mark.parametrize("phones", [ARPABET, ["ə", "ʃ"]])
def test_every_letter_of_the_ipa_has_a_counterpart_of_its_own_kind(phones):
    vowels = "iyɨʉɯuɪʏʊeøɘɵɤoəɛœɜɞʌɔæɐaɶɑɒ"
    consonants = "pbtdʈɖcɟkɡqɢʔmɱnɳɲŋɴʙrʀⱱɾɽɸβfvθðszʃʒʂʐçʝxɣχʁħʕhɦɬɮʋɹɻjɰlɭʎʟʘǀǃǂǁɓɗʄɠʛʍɥʜʢʡɕʑɺɧ"
    for letter in vowels + consonants.replace("j", ""):
        (found,) = PhoneMap(phones)(letter + "\u0324ː")
        assert (found[0] in "AEIOUə") == (letter in vowels), letter


def test_a_converted_lexicon_remembers_how_it_was_written():
    given = lexicon(chew="t ʃ uː", little="ˈlɪɾl̩", noise="spn", two="tʰ uː")
    converted = convert_phones(given, ARPABET).restrict_to(ARPABET)[0]
    notation = Notation(pickle.loads(pickle.dumps(converted)))  # as a shard gets it
    assert notation.find_pieces("chew", ("CH", "UW")) == ((("t", "ʃ"), ("CH",)), (("uː",), ("UW",)))
    little = notation.find_pieces("little", ("L", "IH", "T", "AH", "L"))
    assert [piece.written for piece in little] == [("l",), ("ɪ",), ("ɾ",), ("l̩",)]
    guessed = notation.find_pieces("loo", ("L", "UW"))
    assert [piece.written for piece in guessed] == [("l",), ("uː",)]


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


def read(*texts, phones=ARPABET):
    utterances = [Utterance(str(i), "a.wav", text=text) for i, text in enumerate(texts)]
    return PhoneTranscripts(utterances, phones)


def phones_of(*texts, forced=False, seconds=None):
    """Each transcript in the model's phones, or None if the corpus is taken for words."""
    transcripts = read(*texts)
    if not (forced or transcripts.are_likely(WORDS, lambda _: seconds)):
        return None
    utterances, found = transcripts.make_words()
    said = (tokenise(each.text, found) for each in utterances)
    return [" ".join(p for word in own for p in found.entries[word][0].phones) for own in said]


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
    assert phones_of(*["he could not go"] * 3, text) is None


def test_one_reading_serves_the_whole_corpus():
    assert phones_of("s a m p o h", "b a ʔ") == ["S AA M P OW HH", "B AA T"]
    assert phones_of("m a ˥ n õ ˩") == ["M AA N OW"]
    assert phones_of("s a m p o h", forced=True) == ["S AA M P OW HH"]


def test_plain_letters_are_phones_if_there_is_no_time_to_say_their_names():
    assert phones_of("s a m p o h", seconds=0.9) == ["S AA M P OW HH"]
    assert phones_of("s a m p o h", seconds=2.5) is None
    assert phones_of("S A M P O H", seconds=0.9) is None


def test_phones_make_words_between_their_breaks():
    long = "m a " * 9
    utterances, found = read("t s a | ts a  kʼ õ", "k' õ", long).make_words()
    words = [tokenise(each.text, found) for each in utterances]
    assert words[0][:2] == ["tsa", "ts-a"] and words[2] == long.split()
    ways = [found.entries[word][0] for word in words[0] + words[1]]
    written = [" ".join(piece.written[0] for piece in way.pieces) for way in ways]
    assert written == ["t s a", "ts a", "kʼ õ", "k' õ"]


def test_only_an_unaspirated_stop_may_sound_like_a_voiced_one_of_english():
    found = read("p a kʰ").make_words()[1]
    assert [way.phones for way in found.entries["pakʰ"]] == [("P", "AA", "K"), ("B", "AA", "K")]


def test_phones_that_are_all_words_need_the_corpus_or_the_key():
    assert phones_of("B D F", "AH") is phones_of("K AE T", "he could") is None
    assert phones_of("K AE T", "AH") == ["K AE T", "AH"]
    assert phones_of("B D", forced=True) == ["B D"]


def test_a_language_that_is_spelt_with_letters_of_ipa_stays_words():
    ewe = lexicon(**{"ɖe": "ɖ e", "nyɛ": "ɲ ɛ", "ku": "k u"})
    assert not read("ɖe nyɛ ku kɛ", phones=ewe.phones).are_likely(ewe, lambda _: None)
    assert phones_of("k æ t") == ["K AE T"]
