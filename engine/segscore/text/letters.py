"""Letters as phones, for a language that has no lexicon and is spelt much as it sounds."""

import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from segscore.errors import InputError, examples
from segscore.lexicons.lexicon import PLAIN_MARKS, Lexicon, Pronunciation
from segscore.text import articulation
from segscore.text.transcripts import is_tag, tokenise

_VOWELS = articulation.VOWELS | frozenset("αεηιουωǝɩɷıаеиоуыэюяіәөү")
# Grave, acute, circumflex, macron, hook, double acute, caron, double grave, and the contours.
_TONE_MARKS = "\u0300\u0301\u0302\u0304\u0309\u030b\u030c\u030f\u1dc4\u1dc5\u1dc6\u1dc7"
_TONE_LETTER = re.compile("[\\d⁰¹²³⁴-⁹˥-˩ꜛꜜˈˌˊˋˇˉ꞊˗]")
_TIES = "\u0361\u035c"
_VIRAMA = 9  # the combining class of a sign that only takes a consonant's vowel away
_NUKTA = 7  # and that of a dot which makes another consonant
_SYLLABLE = re.compile(r"(?:SYLLABLE|SYLLABICS|(?:HIRAGANA|KATAKANA) LETTER) (?:.* )?([A-Z]+)$")
_LEAST_VOWELS = 3  # that a mark is written on, if it is a tone and not part of a letter
_LEAST_EXAMPLES = 10  # of a letter with marks, or else it is taken for the plain letter
_LEAST_WORDS = 10  # different ones, that a digraph is in
_BOUND = 0.9  # the share of a letter's uses that are in its digraph
_MOST_PHONES = 200


@dataclass(frozen=True)
class Alphabet:
    """How a model that was trained on letters says any word.

    Attributes:
        phones: The letters and digraphs that it has heard, in small letters and Unicode's NFC.
        tones: The combining marks that are left out of a vowel.
    """

    phones: tuple[str, ...]
    tones: str = ""

    @functools.cached_property
    def digraphs(self) -> list[str]:
        return [phone for phone in self.phones if len(_split_letters(phone, "")) > 1]

    def spell(self, word: str) -> tuple[str, ...]:
        """Return the word's phones. A numeral, a tag or a word of another script has none.

        A letter that was never heard loses its marks, and failing that is passed over.
        """
        letters = _join_digraphs(_split_letters(word, self.tones), self.digraphs)
        phones = [phone for letter in letters if (phone := _simplify_letter(letter, self.phones))]
        return tuple(phones) if 2 * len(phones) > len(letters) else ()

    def make_lexicon(self, words: Iterable[str]) -> Lexicon:
        """Return a lexicon of those `words` that have phones."""
        spelt = ((word, self.spell(word)) for word in dict.fromkeys(words))
        return Lexicon({word: (Pronunciation(phones),) for word, phones in spelt if phones})

    def describe(self) -> str:
        """Say, for a job's output, what was taken for what."""
        marks = " ".join(f"◌{mark}" for mark in self.tones)
        tones = f"; tone marks left out: {marks}" if marks else ""
        return f"with no lexicon, letters were taken as phones: {' '.join(self.phones)}{tones}"


def count_words(texts: Iterable[str]) -> Counter[str]:
    """Count the words of transcripts, in small letters."""
    return Counter(word.lower() for text in texts for word in tokenise(text))


def find_alphabet(words: Counter[str], digraphs: str | None, tones: str | None) -> Alphabet:
    """Find the alphabet that a corpus is written in.

    Args:
        words: Its words, each with its count.
        digraphs: The key of that name: groups of letters that are one phone. `auto` finds the pairs
            of which one letter is hardly ever used apart from the other. By default there are none,
            since the decision tree learns how a letter sounds beside another, and does it better.
        tones: The key of that name: letters whose marks are tones, or `none`. By default they are
            the usual tone marks, if they are written on several vowels.

    Raises:
        InputError: There are no letters, or so many that they cannot stand for sounds.
    """
    marks = _find_tones(words) if tones is None else _read_tones(tones)
    spelt = {word: _split_letters(word, marks) for word in words}
    if digraphs == "auto":
        groups = _find_digraphs(spelt.values())
    else:
        groups = ["".join(_split_letters(g, marks)) for g in _split_key(digraphs or "")]
    counts = Counter[str]()
    for word, letters in spelt.items():
        for letter in _join_digraphs(letters, groups):
            counts[letter] += words[word]
    common = {letter for letter, count in counts.items() if count >= _LEAST_EXAMPLES}
    common |= counts.keys() & groups
    phones = {_simplify_letter(letter, common) or letter for letter in counts}
    if not phones:
        raise InputError("the transcripts have no letters to take as phones: give lexicon=FILE")
    if len(phones) > _MOST_PHONES or any(map(_is_ideograph, dict(counts.most_common(5)))):
        shown = examples(letter for letter, _ in counts.most_common())
        raise InputError(f"the transcripts' signs ({shown}) do not spell sounds: give lexicon=FILE")
    return Alphabet(tuple(sorted(phones)), marks)


def _split_key(value: str) -> list[str]:
    return [] if value == "none" else value.replace(",", " ").split()


def _read_tones(value: str) -> str:
    marks = ""
    for letter in _split_key(value):
        own = "".join(filter(unicodedata.combining, unicodedata.normalize("NFD", letter)))
        if not own:
            raise InputError(f"tones= takes letters with tone marks, such as 'á à', not {letter}")
        marks += own
    return "".join(sorted(set(marks)))


def _find_tones(words: Iterable[str]) -> str:
    letters = {letter for word in words for letter in _split_letters(word, "")}
    parts = [unicodedata.normalize("NFD", letter) for letter in letters]
    carried = {(mark, part[0]) for part in parts if part[0] in _VOWELS for mark in part[1:]}
    vowels = Counter(mark for mark, _ in carried)
    return "".join(mark for mark in _TONE_MARKS if vowels[mark] >= _LEAST_VOWELS)


def _find_digraphs(words: Collection[Sequence[str]]) -> list[str]:
    """A vowel and a consonant are never one phone, however often they meet."""
    letters = Counter(letter for word in words for letter in word)
    pairs = Counter(pair for word in words for pair in pairwise(word))
    return [
        first + second
        for (first, second), count in pairs.items()
        if count >= max(_LEAST_WORDS, _BOUND * min(letters[first], letters[second]))
        and _is_vowel(first) == _is_vowel(second)
    ]


def _join_digraphs(letters: Sequence[str], digraphs: Collection[str]) -> list[str]:
    """Join the letters of each digraph, taking the longest one first."""
    longest = max(map(len, digraphs), default=1)
    joined = []
    start = 0
    while start < len(letters):
        ends = range(min(start + longest, len(letters)), start + 1, -1)
        end = next((end for end in ends if "".join(letters[start:end]) in digraphs), start + 1)
        joined.append("".join(letters[start:end]))
        start = end
    return joined


def _split_letters(word: str, tones: str) -> list[str]:
    """Split a word into letters, each with its marks. A digit after a letter is a tone."""
    if is_tag(word) or word[:1].isdigit():
        return []
    letters: list[str] = []
    small = unicodedata.normalize("NFC", word.translate(PLAIN_MARKS).lower().replace("ς", "σ"))
    text = "".join(map(_write_out, _TONE_LETTER.sub("", small)))
    for char in text:
        last = letters[-1] if letters else ""
        if unicodedata.combining(char) == _VIRAMA or (char in tones and _is_vowel(last)):
            continue
        if last and (_is_mark(char) or last[-1] in _TIES):
            letters[-1] += char
        elif unicodedata.category(char)[0] in "LM":
            letters.append(char)
    return [unicodedata.normalize("NFC", letter) for letter in letters]


def _write_out(char: str) -> str:
    """Part a letter from its marks. A syllabary's sign becomes the letters of its Unicode name."""
    if syllable := _SYLLABLE.search(unicodedata.name(char, "")):
        return syllable[1].lower()
    return unicodedata.normalize("NFD", char)


def _simplify_letter(letter: str, known: Collection[str]) -> str | None:
    """Take the letter's marks off, from the last, until it is one of those `known`."""
    parts = unicodedata.normalize("NFD", letter)
    forms = (unicodedata.normalize("NFC", parts[:end]) for end in range(len(parts), 0, -1))
    return next((form for form in forms if form in known), None)


def _is_mark(char: str) -> bool:
    """Whether it alters the letter before it. Other scripts' vowel signs are letters themselves."""
    if char in "'ː" or "ʰ" <= char <= "ʸ" or char in "ˀˠˤ":
        return True
    return unicodedata.combining(char) == _NUKTA or "\u0300" <= char <= "\u036f"


def _is_vowel(letter: str) -> bool:
    return unicodedata.normalize("NFD", letter)[:1] in _VOWELS


def _is_ideograph(letter: str) -> bool:
    return "IDEOGRAPH" in unicodedata.name(letter[0], "")
