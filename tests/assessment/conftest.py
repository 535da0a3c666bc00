import csv

import pytest
import soundfile

import segscore

# Words of the demo's lexicon, the place of a phone, and what a wrong lexicon expects there.
MISTAKES = {"zero": (0, "M"), "nine": (1, "UW"), "call": (0, "S"), "four": (0, "N")}


@pytest.fixture(scope="session")
def read_rows():
    def read(path):
        with open(path, encoding="utf-8", newline="") as file:
            return list(csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE))

    return read


@pytest.fixture(scope="session")
def say(demo):
    """The demo's "call zero seven nine", with any text."""
    samples, rate = soundfile.read(demo / "test/audio/f3-00.ogg", dtype="float32")
    return lambda text="call zero seven nine": segscore.Audio(samples, rate, text)


@pytest.fixture(scope="session")
def lesson(demo, tmp_path_factory):
    """A corpus, a lexicon that expects some phones that nobody says, and a teacher's scores."""
    folder = tmp_path_factory.mktemp("lesson")
    words = {w: own for w, *own in map(str.split, (demo / "lexicon.txt").read_text().splitlines())}
    for word, (place, phone) in MISTAKES.items():
        words[word][place] = phone
    (folder / "lexicon.txt").write_text("".join(f"{w} {' '.join(p)}\n" for w, p in words.items()))
    corpus = folder / "corpus"
    corpus.mkdir()
    for name in ("wav.scp", "text", "utt2spk"):
        lines = (demo / "test" / name).read_text().splitlines(keepends=True)[::3]
        (corpus / name).write_text("".join(lines).replace(" audio/", f" {demo}/test/audio/"))
    rows = ["id\tword\tphone\tscore\n"]
    for name, *said in map(str.split, (corpus / "text").read_text().splitlines()):
        for number, word in enumerate(said):
            for place, phone in enumerate(words[word]):
                score = 1 if MISTAKES.get(word) == (place, phone) else 5
                rows.append(f"{name}\t{number}\t{phone}\t{score}\n")
    (folder / "scores.tsv").write_text("".join(rows))
    return {"corpus": corpus, "lexicon": folder / "lexicon.txt", "scores": folder / "scores.tsv"}
