"""Pinyin to phone-like units (Ma, Gong, Fu, Lu and Haton, section 3). Tones are dropped.

A syllable is an initial or a glide, a medial, a vowel and a nasal, all but the vowel optional.
A vowel has a unit of its own wherever its neighbour changes its quality, named for that
neighbour: `a_n` is the front [a] of "an", `a_ng` the back [ɑ] of "ang". The falling diphthongs
stay whole, since they are one movement with no boundary to find.
"""

import functools
import re
import unicodedata
from collections.abc import Iterable

from segscore.errors import InputError
from segscore.formats.text import excerpt

# Finals in their full spelling, with ü as v. `i_`, `u_` and `v_` are the medial glides.
_FINAL_UNITS = """
    a: a, o: o, e: e, ê: eh, er: er, i: i, u: u, v: v, ai: ai, ei: ei, ao: ao, ou: ou,
    an: a_n _n, en: e_n _n, ang: a_ng _ng, eng: e_ng _ng, ong: o_ng _ng,
    ia: i_ a, io: i_ o, ie: i_ eh, iao: i_ ao, iou: i_ ou,
    ian: i_ eh_n _n, in: i_n _n, iang: i_ a_ng _ng, ing: i_ng _ng, iong: i_ o_ng _ng,
    ua: u_ a, uo: u_ o, uai: u_ ai, uei: u_ ei,
    uan: u_ a_n _n, uen: u_ e_n _n, uang: u_ a_ng _ng, ueng: u_ e_ng _ng,
    ve: v_ eh, van: v_ eh_n _n, vn: v _n
"""
_FINALS = dict(item.strip().split(": ") for item in _FINAL_UNITS.split(","))

# The syllables of Standard Mandarin, as written after each initial.
_VELAR = "a e ai ei ao ou an en ang eng ong u ua uo uai ui uan un uang"
_PALATAL = "i ia ie iao iu ian in iang ing iong u ue uan un"
_DENTAL = "a e i ai ei ao ou an en ang eng ong u uo ui uan un"
_LATERAL = "a e ai ei ao ou an en ang eng ong i ia ie iao iu ian in iang ing u uo uan un v ve"
_WRITTEN = {
    "": "a o e ê er ai ei ao ou an en ang eng",
    "y": "i a o e ao ou an in ang ing ong u ue uan un",
    "w": "u a o ai ei an en ang eng ong",
    "b": "a o ai ei ao an en ang eng ong i ie iao ian in iang ing u",
    "p": "a o ai ei ao ou an en ang eng i ie iao ian in ing u",
    "m": "a o e ai ei ao ou an en ang eng i ie iao iu ian in ing u",
    "f": "a o ei ou an en ang eng iao u",
    "d": "a e ai ei ao ou an en ang eng ong i ia ie iao iu ian in ing u uo ui uan un",
    "t": "a e ai ei ao ou an ang eng ong i ie iao ian ing u uo ui uan un",
    "n": _LATERAL,
    "l": _LATERAL + " o",
    "r": "e i ao ou an en ang eng ong u ua uo ui uan un",
    **dict.fromkeys(("g", "k", "h"), _VELAR),
    **dict.fromkeys(("j", "q", "x"), _PALATAL),
    **dict.fromkeys(("z", "c", "s"), _DENTAL),
    **dict.fromkeys(("zh", "ch", "sh"), _VELAR + " i"),
}
# Only when they stand alone: inside a word these letters belong to other syllables.
_INTERJECTIONS = {
    "m": ["m"],
    "n": ["_n"],
    "ng": ["_ng"],
    "hm": ["h", "m"],
    "hng": ["h", "_ng"],
    "r": ["er"],
}
_TONE_MARKS = "\u0304\u0301\u030c\u0300\u0306"  # the breve is a common stand-in for the caron
_MAX_LETTERS = 256


def convert_pinyin(syllables: Iterable[str]) -> tuple[str, ...]:
    """Convert to units a pronunciation such as `["ni3", "hao3"]` or `["nǐhǎo"]`."""
    return tuple(unit for written in syllables for unit in _convert_token(written))


def _convert_syllable(initial: str, final: str) -> tuple[str, ...]:
    if initial in ("y", "j", "q", "x") and final[0] == "u":
        final = "v" + final[1:]
    elif initial == "y" and final[0] != "i":
        final = "i" + final
    elif initial + final in ("bo", "po", "mo", "fo") or (
        initial == "w" and final not in ("u", "ong")
    ):
        final = "u" + final
    units = _FINALS[{"iu": "iou", "ui": "uei", "un": "uen"}.get(final, final)].split()
    if final == "i" and initial in ("z", "c", "s"):
        units = ["z_i"]
    elif final == "i" and initial in ("zh", "ch", "sh", "r"):
        units = ["zh_i"]
    elif initial in ("y", "w"):
        # The glide is the onset here, longer and tighter than a medial. The rounded one is too
        # rare to learn twice.
        initial = "v_" if final[0] == "v" else initial
        units = units[1:] if units[0].endswith("_") else units
    return (initial, *units) if initial else tuple(units)


def _tabulate_syllables() -> dict[str, tuple[str, ...]]:
    table = {
        initial + final: _convert_syllable(initial, final)
        for initial, finals in _WRITTEN.items()
        for final in finals.split()
    }
    for written, units in list(table.items()):
        if written[0] in "jqxy" and written[1] == "u":
            table[written[0] + "v" + written[2:]] = units
        elif written.endswith(("iu", "ui", "un")):  # some lexicons write these finals in full
            table[written[:-1] + ("o" if written[-1] == "u" else "e") + written[-1]] = units
    return table | {"lue": table["lve"], "nue": table["nve"]}


_SYLLABLES = _tabulate_syllables()


@functools.lru_cache(maxsize=1 << 16)
def _convert_token(written: str) -> tuple[str, ...]:
    text = unicodedata.normalize("NFD", written.lower()).replace("ɡ", "g").replace("ɑ", "a")
    text = text.replace("u\u0308", "v").replace("u:", "v").replace("e\u0302", "ê")
    units: list[str] = []
    for run in re.split(r"(?<=[^\d])[0-5]|['’\-·,]", text):
        letters = ""
        tones = []
        for char in run:
            if char in _TONE_MARKS:
                tones.append(len(letters) - 1)
            else:
                letters += char
        if letters == "r" and units:
            units = _add_r_suffix(units)
        elif letters:
            units += _INTERJECTIONS.get(letters) or _divide_letters(letters, tones, written)
    if not units:
        raise InputError(f"{excerpt(written)} is not a pinyin syllable")
    return tuple(units)


def _divide_letters(letters: str, tones: list[int], written: str) -> list[str]:
    """Divide unspaced letters into syllables, each with at most one of the marks at `tones`.

    Pinyin puts an apostrophe before a syllable that starts with a vowel, so the division that
    needs the fewest such starts or -r suffixes wins, and then the one with the fewest parts.
    """
    # For each position: the best cost, and up to two different readings that have it.
    best: dict[int, tuple[tuple[int, int], list[list[str]]]] = {0: ((0, 0), [[]])}
    for start in range(len(letters) if len(letters) <= _MAX_LETTERS else 0):
        if start not in best:
            continue
        (odd, parts), readings = best[start]
        for end in range(start + 1, min(start + 6, len(letters)) + 1):
            piece = letters[start:end]
            if piece == "r" and start:
                cost = (odd + 1, parts + 1)
                longer = [_add_r_suffix(units) for units in readings]
            elif piece in _SYLLABLES and sum(start <= tone < end for tone in tones) < 2:
                cost = (odd + (start > 0 and piece[0] in "aoeê"), parts + 1)
                longer = [[*units, *_SYLLABLES[piece]] for units in readings]
            else:
                continue
            if end not in best or cost < best[end][0]:
                best[end] = cost, longer
            elif cost == best[end][0]:
                best[end] = cost, (best[end][1] + longer)[:2]
    if len(letters) not in best:
        raise InputError(f"{excerpt(written)} is not a pinyin syllable, or a run of them")
    first, *others = best[len(letters)][1]
    if others:
        raise InputError(f"{excerpt(written)} divides into syllables in two ways: add a space")
    return first


def _add_r_suffix(units: list[str]) -> list[str]:
    """Erhua: -r replaces a final -n, -i or apical vowel, and follows anything else."""
    if units[-1] in ("_n", "_ng", "z_i", "zh_i", "er"):
        units = units[:-1]
    opened = {"ai": "a", "a_n": "a", "eh_n": "a", "ei": "e_n", "i_n": "i"}
    return [*units[:-1], *(opened.get(unit, unit) for unit in units[-1:]), "er"]
