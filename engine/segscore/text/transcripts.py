"""Transcripts as people write them, to the words of a lexicon."""

import re
import unicodedata
from itertools import accumulate

from segscore.lexicons.lexicon import PLAIN_MARKS, SILENCE_MARKERS, Lexicon
from segscore.text.english import ADDRESS
from segscore.text.markup import strip_markup

# Scripts that are written without spaces: Han, kana, Thai and Lao.
UNSPACED = re.compile(
    "[\u0e00-\u0eff\u3005\u3007\u3041-\u30fa\u30fc-\u30ff\u3400-\u4dbf\u4e00-\u9fff\uf900-\ufaff"
    "\U00020000-\U000323af]"
)
_TAG = re.compile(r"(<[^<>\s]+>|\[[^\[\]\s]+\]|\{[^{}\s]+\}|\+\+[^+\s]+\+\+)")
_SPOKEN_SIGNS = "%&@#°§℃℉№"  # punctuation or symbols to Unicode, but read aloud
_OPERATORS = "+=×÷−"  # read aloud beside a number
# Tokens whose punctuation is read aloud: a web address, C++ and 50+.
_READ_WHOLE = re.compile(
    rf"[\"'“‘(«]{{0,3}}({ADDRESS}|[A-Za-z0-9]{{1,20}}\+\+?)[\"'”’)».,;:!?/]{{0,5}}"
)
# Marks that may sit inside a word, in the order in which an unknown word is divided at them.
_JOINERS = ("-", "_", ".", "'")


def tokenise(text: str, lexicon: Lexicon | None = None) -> list[str]:
    """Split a transcript into words, without punctuation, silence markers, markup or labels.

    Args:
        text: The transcript as it was written.
        lexicon: If given, its words decide how tokens are divided, and are spelt as it spells
            them. Any other word is kept, with its case.
    """
    words: list[str] = []
    spoken = strip_markup(text, lexicon.find if lexicon else None)
    tokens = unicodedata.normalize("NFC", spoken).split()
    for at, token in enumerate(tokens):
        known = lexicon and lexicon.entries.get(token)
        # The second is a phone that stands for itself, such as X-SAMPA's {.
        if known and (token.isalnum() or known[0].phones == (token,)):
            words.append(token)
            continue
        if token.lower() in SILENCE_MARKERS:
            continue
        if token in _OPERATORS and at and re.match(r"\W?\d", "".join(tokens[at + 1 : at + 2])):
            words.append(token)
            continue
        if whole := _READ_WHOLE.fullmatch(token):
            words.append(_find(whole[1], lexicon) or whole[1])
            continue
        for index, part in enumerate(_TAG.split(token)):
            if index % 2 == 0:
                words += _split_token(part, lexicon)
            elif part.lower() not in SILENCE_MARKERS:
                # [laughter] is a noise, whether or not the lexicon has the word "laughter".
                words.append(_find(part, lexicon) or part)
    return _join_phrases(words, lexicon) if lexicon and lexicon.longest_phrase > 1 else words


def is_tag(word: str) -> bool:
    """Whether it names a noise, as `[laughter]` and `<unk>` do."""
    return bool(_TAG.fullmatch(word))


def _join_phrases(words: list[str], lexicon: Lexicon) -> list[str]:
    """Join what the lexicon has as one entry, if it is all that was said or has an unknown word."""
    joined = []
    start = 0
    while start < len(words):
        found = words[start]
        taken = 1
        for count in range(2, min(lexicon.longest_phrase, len(words) - start) + 1):
            run = words[start : start + count]
            needed = count == len(words) or not all(word in lexicon.entries for word in run)
            if needed and (phrase := lexicon.find("_".join(run))):
                found, taken = phrase, count
        joined.append(found)
        start += taken
    return joined


def _find(word: str, lexicon: Lexicon | None) -> str | None:
    return None if lexicon is None else lexicon.find(word)


def _is_spoken(char: str) -> bool:
    category = unicodedata.category(char)
    return category[0] in "LMN" or category == "Sc" or char in _SPOKEN_SIGNS


def _split_token(token: str, lexicon: Lexicon | None) -> list[str]:
    token = token.translate(PLAIN_MARKS)
    if (known := _find(token, lexicon)) and any(map(_is_spoken, token)) and token[-1] != ".":
        return [known]
    token = re.sub(r"(?<=\w)\(\d+\)$", "", token)  # Sphinx names the variant: A(2)
    token = re.sub(r"-{2,}|\.{2,}", " ", token)
    kept = [
        char if _is_spoken(char) or _is_inner(token, index) else " "
        for index, char in enumerate(token)
    ]
    return [word for part in "".join(kept).split() for word in _split_compound(part, lexicon)]


def _is_inner(token: str, index: int) -> bool:
    char = token[index]
    if char in ",:/–" or char in _OPERATORS:  # 1,000 and 10:30 and +5
        opens = token[index - 1].isdigit() if index else char in "+−"
        return opens and token[index + 1 : index + 2].isdigit()
    return char in _JOINERS or char in "\u200c\u200d"  # Persian and Indic spelling need these


def _split_compound(token: str, lexicon: Lexicon | None) -> list[str]:
    """Split a token whose only punctuation is what a word may contain."""
    marks = "".join(_JOINERS)
    core = token.strip(marks)
    if not any(map(_is_spoken, core)):
        return []
    if known := _find_with_edges(token, core, lexicon):
        return [known]
    if lexicon is not None and UNSPACED.search(core):
        return _segment_words(core, lexicon)
    if re.match(r"[-.]\d", token):  # -5 and .5
        return [token[0] + core]
    if lexicon is None or not re.search(r"[^\W\d]", core):  # 1914-18 is one token
        parts = [core] if lexicon is None else [lexicon.find(part) for part in core.split("-")]
        return list(filter(None, parts)) if all(parts) else [core]
    if "-" in core and (joined := lexicon.find(core.replace("-", ""))):
        return [joined]
    for joiner in _JOINERS[:3]:
        if joiner in core:
            parts = [word for part in core.split(joiner) for word in _split_compound(part, lexicon)]
            known_parts = [part in lexicon.entries for part in parts]
            if all(known_parts) or (joiner == "-" and any(known_parts)):
                return parts
            return [core]
    # Clitics that the lexicon lists apart: l' + homme, dog + 's.
    left, apostrophe, right = core.partition("'")
    for pair in ((left + "'", right), (left, "'" + right)) if apostrophe else ():
        if all(found := [lexicon.find(part) or "" for part in pair]):
            return found
    return [core]


def _find_with_edges(token: str, core: str, lexicon: Lexicon | None) -> str | None:
    """Find the known word made of `core` and whichever marks at its edges belong to it."""
    start = token.index(core)
    before, after = token[:start][-1:], token[start + len(core) :][:1]
    if before == after == "'":  # quotation marks, unless only 'n' is a word
        forms = [core, before + core + after, before + core, core + after]
    elif after == ".":  # a full stop, unless the word needs it: CMUdict has both "in" and "in."
        forms = [before + core, core, core + after]
        if "." in core:
            forms.reverse()
    else:
        forms = [before + core + after, before + core, core + after, core]
    return next((word for form in forms if (word := _find(form, lexicon))), None)


def _segment_words(text: str, lexicon: Lexicon) -> list[str]:
    """Divide unspaced text for the fewest unknown characters, then few and even words."""
    # Letters and digits among the characters (卡拉OK) are never divided.
    atoms = re.findall(f"{UNSPACED.pattern}|(?:(?!{UNSPACED.pattern}).)+", text)
    best: list[tuple[tuple[int, int, int], int, str | None]] = [((0, 0, 0), 0, None)]
    edges = list(accumulate(map(len, atoms), initial=0))
    atom_at = {edge: index for index, edge in enumerate(edges)}
    for end, edge in enumerate(edges[1:], 1):
        unknown, count, squares = best[end - 1][0]
        choice: tuple[tuple[int, int, int], int, str | None]
        choice = (unknown + 1, count + 1, squares + 1), end - 1, None
        # Longest last word first, so that ties go as in backward maximum matching.
        for length in lexicon.lengths_ending_in(text[edge - 1]):
            start = atom_at.get(edge - length)
            if start is not None and (word := lexicon.find(text[edge - length : edge])):
                unknown, count, squares = best[start][0]
                cost = unknown, count + 1, squares + (end - start) ** 2
                if cost < choice[0]:
                    choice = cost, start, word
        best.append(choice)

    words: list[str] = []
    end = len(atoms)
    in_unknown = False
    while end:
        _, start, word = best[end]
        if word is None and not UNSPACED.match(atoms[start]):
            words += reversed(_split_compound(atoms[start], lexicon))
            in_unknown = False
        elif word is None and in_unknown:
            words[-1] = atoms[start] + words[-1]
        else:
            words.append(word or atoms[start])
            in_unknown = word is None
        end = start
    return words[::-1]
