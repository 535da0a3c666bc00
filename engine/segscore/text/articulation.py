"""How each letter of the IPA is made, and so which other letter sounds most like it."""

from collections.abc import Iterable

# The IPA's chart of consonants. Each cell has the voiceless letters and then, after a slash, the
# voiced ones. Implosives and clicks are among the stops.
_CONSONANTS = {
    "stop": "pʘ/bɓ - ǀ/ t/dɗ ǃǁ/ ʈ/ɖᶑ ȶ/ȡ cǂ/ɟʄ k/ɡɠ q/ɢʛ ʡ/ ʔ/",
    "nasal": "/m /ɱ - /n - /ɳ /ȵ /ɲ /ŋ /ɴ",
    "trill or tap": "/ʙ /ⱱ - /rɾɺ - /ɽ - - - /ʀ",
    "fricative": "ɸʍ/β f/v θ/ð - - - - ç/ʝ xɧ/ɣ χ/ ħʜ/ʕʢ h/ɦ",
    "sibilant": "- - - s/z ʃ/ʒ ʂ/ʐ ɕ/ʑ",
    "lateral fricative": "- - - ɬ/ɮ - ꞎ/",
    "glide": "/wɥ /ʋ - - - - - /j /ɰ",
    "rhotic": "- - - /ɹ - /ɻ - - - /ʁ",
    "lateral": "- - - /lɫ - /ɭ /ȴ /ʎ /ʟ",
}
# From the lips to the glottis. The gaps say how unlike two neighbouring columns sound.
_PLACES = (0, 0.3, 0.9, 1.2, 1.8, 1.9, 2.1, 2.7, 3.1, 3.5, 4.1, 4.6)
# Openness, and whether it is nasal, lateral, rhotic or sibilant, each with its weight.
_MANNERS = {
    "stop": (0, 0, 0, 0, 0),
    "nasal": (2, 4, 0, 0, 0),
    "trill or tap": (3, 0, 0, 2, 0),
    "fricative": (2, 0, 0, 0, 0),
    "sibilant": (2, 0, 0, 0, 1),
    "lateral fricative": (2.5, 0, 2.5, 0, 0),
    "glide": (3.5, 0, 0, 0, 0),
    "rhotic": (3.5, 0, 0, 2, 0),
    "lateral": (3.5, 0, 2.5, 0, 0),
}
# The chart of vowels, from close to open. Its columns are front, central and back, and each cell
# has the unrounded letters and then the rounded ones.
_VOWELS = (
    "i/y ɨɿʅ/ʉ ɯ/u",
    "ɪ/ʏ ᵻ/ᵿ /ʊ",
    "e/ø ɘ/ɵ ɤ/o",
    "ᴇ/ əɚ/ -",
    "ɛ/œ ɜɝ/ɞ ʌ/ɔ",
    "æ/ ɐ/ -",
    "/ɶ aᴀ/ ɑ/ɒ",
)
_VOICING = 1.0
_HEIGHT = 0.5  # for each row
_BACKNESS = 0.7  # for each column
_ROUNDING = 0.8
_VOWEL_TO_CONSONANT = 100.0


def _read_row(row: str) -> Iterable[tuple[str, int, int]]:
    """Yield each letter with its column, and 1 if it is after its cell's slash."""
    for column, cell in enumerate(row.split()):
        for side, letters in enumerate(cell.strip("-").split("/")):
            yield from ((letter, column, side) for letter in letters)


_CONSONANT_FEATURES = {
    letter: (_PLACES[column], _VOICING * voiced, *_MANNERS[manner])
    for manner, row in _CONSONANTS.items()
    for letter, column, voiced in _read_row(row)
}
_VOWEL_FEATURES = {
    letter: (_HEIGHT * height, _BACKNESS * column, _ROUNDING * rounded)
    for height, row in enumerate(_VOWELS)
    for letter, column, rounded in _read_row(row)
}
VOWELS = frozenset(_VOWEL_FEATURES)
LETTERS = VOWELS | frozenset(_CONSONANT_FEATURES)


def find_nearest(letter: str, among: Iterable[str]) -> str | None:
    """Find the letter `among` others whose features are nearest. What is not IPA gives None."""
    known = sorted(LETTERS.intersection(among))
    if letter not in LETTERS or not known:
        return None
    return min(known, key=lambda other: _measure_distance(letter, other))


def _measure_distance(one: str, other: str) -> float:
    features = _VOWEL_FEATURES if one in VOWELS else _CONSONANT_FEATURES
    if other not in features:
        return _VOWEL_TO_CONSONANT
    return sum(abs(a - b) for a, b in zip(features[one], features[other], strict=True))
