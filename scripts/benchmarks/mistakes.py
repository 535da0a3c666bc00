"""The parts of `distances` that ask whether a distance foretells a recogniser's mistakes.

Homophones are no mistake of sound, and any distance on phones finds them, so they are left out.
"""

import json
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from harness import DATA
from metaphone import doublemetaphone
from nearest import CMUDICT, LM, Row
from rapidfuzz.distance import Levenshtein
from rapidfuzz.process import cdist

import segscore
from segscore.decoding.error_rates import align_words
from segscore.lm.arpa import read_arpa

HSK, NEAREST = DATA / "hsk", 10


def among(distances: np.ndarray, right: int, wrong: int) -> float:
    """The chance that `wrong` is among the nearest to `right`, if ties are broken at random."""
    others, distance = np.delete(distances, right), distances[wrong]
    return float(np.clip((NEAREST - (others < distance).sum()) / (others == distance).sum(), 0, 1))


def decoded_pairs(run: Path) -> list[tuple[str, str]]:
    with open(run / "results.jsonl", encoding="utf-8") as lines:
        return [(record["reference"], record["text"]) for record in map(json.loads, lines)]


def metaphone_rows(words: list[str]) -> Callable[[int], np.ndarray]:
    """Edit distance between Double Metaphone codes, the least over a word's two."""
    codes = [(first, second or first) for first, second in map(doublemetaphone, words)]
    distinct, places = np.unique(codes, return_inverse=True)
    listed, places = distinct.tolist(), places.reshape(-1, 2)
    return lambda row: cdist(codes[row], listed, scorer=Levenshtein.distance).min(0)[places].min(1)


def substitution_rows(given: dict[str, str], folder: Path) -> Iterator[Row]:
    """The substitutions in a decode of librispeech/dev, whose speakers the sources never heard."""
    model, device = segscore.load_model(given["model"]), given["device"]
    run = Path(given["decoded"] or folder / "decoded")
    if not given["decoded"]:
        corpus = DATA / "librispeech/dev"
        segscore.decode(model, corpus, lexicon=CMUDICT, lm=LM, device=device, out=run)
    whole = model.fit_lexicon(segscore.read_lexicon(CMUDICT))[0]
    said = {word: {way.phones for way in ways} for word, ways in whole.entries.items()}
    errors = [
        (right, wrong)
        for reference, text in decoded_pairs(run)
        for right, wrong in align_words(reference.lower().split(), text.lower().split())
        if right in said and wrong in said and not said[right] & said[wrong]
    ]
    spoken = {right: whole.entries[right] for right, _ in errors}
    possible = {word.lower() for word in read_arpa(LM).vocabulary} | set(spoken)
    decodable = {word: ways for word, ways in whole.entries.items() if word in possible}
    for name, entries in ("the decoder's", decodable), ("CMUdict's", whole.entries):
        numbers, rows = ({word: i for i, word in enumerate(each)} for each in (entries, spoken))
        keys = {"lexicon": segscore.Lexicon(entries), "queries": segscore.Lexicon(spoken)}
        hits = []
        for method in "phonemic", "edit":
            found = segscore.word_distances(model, method=method, device=device, **keys)
            matrix = segscore.load_distances(found).matrix()
            hits.append([among(matrix[rows[a]], numbers[a], numbers[b]) for a, b in errors])
        row_of = metaphone_rows(list(entries))
        hits.append([among(row_of(numbers[a]), numbers[a], numbers[b]) for a, b in errors])
        lead = np.subtract(hits[0], hits[1])
        shares = "phonemic {:.1%}, edit {:.1%}, Double Metaphone {:.1%}".format(*np.mean(hits, 1))
        margin = f"{100 * lead.mean():.1f} ± {196 * lead.std() / len(lead) ** 0.5:.1f} points (95%)"
        words = f"{name} {len(entries):,} words"
        what = f"of {len(errors)} substitutions, in the {NEAREST} nearest of {words}"
        yield what, f"{shares}; the lead over edit is {margin}", "phonemic clearly highest"


def mandarin_rows(given: dict[str, str], folder: Path) -> Iterator[Row]:
    device = given["device"]
    model = given["mandarin"] or folder / "hsk"
    if not given["mandarin"]:
        lexicon = HSK / "lexicon.pinyin"
        segscore.train(HSK / "train", lexicon, units="pinyin", device=device, out=model)
    for lexicon in HSK / "lexicon-910.pinyin", HSK / "lexicon.pinyin":
        keys = {"lexicon": lexicon, "device": device}
        decoded = segscore.decode(model, HSK / "test", isolated=True, **keys)
        tables = [
            segscore.load_distances(segscore.word_distances(model, method=method, **keys))
            for method in ("phonemic", "edit")
        ]
        numbers = {word: number for number, word in enumerate(tables[0].words)}
        phonemic, edit = (found.matrix() for found in tables)
        errors = [(numbers[a], numbers[b]) for a, b in decoded_pairs(decoded.out) if b in numbers]
        errors = [error for error in errors if edit[error] > 0]
        shares = [np.mean([among(m[a], a, b) for a, b in errors]) for m in (phonemic, edit)]
        what = f"hsk, {len(numbers):,} words: of {len(errors)} errors, in the {NEAREST} nearest"
        yield what, "phonemic {:.1%}, unit-cost edit {:.1%}".format(*shares), "phonemic higher"
