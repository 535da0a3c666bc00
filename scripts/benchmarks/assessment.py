"""`assess` with `model=english`: against experts, on native speakers, and on planted mistakes.

scripts/benchmark assessment [parts=experts,natives] [encoder=openai/whisper-base] [fit=none]
"""

import csv
import random
import re
from pathlib import Path
from typing import Any

import numpy as np
from harness import DATA, options, scratch, table

import segscore
from segscore.records.assessments import MARKED_DOWN

PLANT_EVERY = 8  # words, in every second utterance

Planted = dict[str, tuple[int, str]]  # each false word's wrong phone: its place, and what is said


def compare_with_experts(**keys: Any) -> list[list[str]]:
    corpus = DATA / "speechocean"
    keys |= {"lexicon": corpus / "lexicon.txt", "scores": corpus / "dev/scores.tsv"}
    metrics = segscore.assess("english", corpus / "dev", **keys).metrics
    counts = f"{metrics['compared_phones']} phones, {metrics['uncompared_phones']} left out"
    return [
        ["Pearson's r with the experts on `speechocean/dev`", f"{metrics['r']:.3f} ({counts})"],
        ["those learners' phones marked down", f"{metrics['marked_down'] / metrics['phones']:.1%}"],
        ["speed on them", f"{metrics['speed']:.0f}× real time"],
    ]


def plant_mistakes(source: Path, folder: Path) -> Planted:
    """Copy a corpus, with a lexicon in which some of its words expect a phone that was not said.

    A vowel is exchanged for any other vowel, and a consonant for any other consonant.
    """
    lexicon = segscore.read_lexicon(DATA / "cmudict/cmudict.dict")
    inventory = sorted({phone.rstrip("012") for phone in lexicon.phones})
    chance, planted, lines, entries = random.Random(0), {}, [], []
    for number, line in enumerate((source / "text").read_text().splitlines()):
        name, *words = line.split()
        for place in range(PLANT_EVERY // 2, len(words) * (number % 2), PLANT_EVERY):
            ways = lexicon.entries.get(lexicon.find(words[place]) or "", ())
            if len(ways) != 1 or len(ways[0].phones) < 3:
                continue
            phones = [phone.rstrip("012") for phone in ways[0].phones]
            said = phones[spot := chance.randrange(len(phones))]
            alike = [
                p for p in inventory if p != said and (p[0] in "AEIOU") == (said[0] in "AEIOU")
            ]
            phones[spot] = chance.choice(alike)
            words[place] = "".join(["ZZ", said, *phones])
            entries.append(f"{words[place]} {' '.join(phones)}\n")
            planted[words[place]] = spot, said
        lines.append(" ".join([name, *words]) + "\n")
    (folder / "text").write_text("".join(lines))
    (folder / "planted.dict").write_text("".join(entries))
    (folder / "utt2spk").write_text((source / "utt2spk").read_text())
    listing = (source / "wav.scp").read_text()
    (folder / "wav.scp").write_text(re.sub(r"(?m)^\S+ ", lambda id: f"{id[0]}{source}/", listing))
    return planted


def assess_natives(**keys: Any) -> list[list[str]]:
    with scratch() as folder:
        planted = plant_mistakes(DATA / "librispeech/dev", folder)
        run = segscore.assess("english", folder, extra_lexicon=folder / "planted.dict", **keys)
    words: dict[tuple[str, int], list[dict[str, str]]] = {}
    with open(run.out / "phones.tsv", newline="") as file:
        for row in csv.DictReader(file, delimiter="\t"):
            words.setdefault((row["id"], int(row["place"])), []).append(row)
    changed = {name for (name, _), phones in words.items() if phones[0]["word"] in planted}
    native = [phones for (name, _), phones in words.items() if name not in changed]
    right = [row for phones in native for row in phones]
    false = [(own, *planted[own[0]["word"]]) for own in words.values() if own[0]["word"] in planted]
    wrong = [(phones[spot], said) for phones, spot, said in false]
    word_scores = [np.mean([float(row["score"]) for row in phones]) for phones in native]
    shares = {
        f"native phones marked down, of {len(right)} in `librispeech/dev`": [
            float(row["score"]) < MARKED_DOWN for row in right
        ],
        "native words marked down": np.less(word_scores, MARKED_DOWN),
        "native phones heard as another": [row["heard"] != row["phone"] for row in right],
        f"planted mistakes marked down, of {len(wrong)}": [
            float(row["score"]) < MARKED_DOWN for row, _ in wrong
        ],
        "planted mistakes heard as what was said": [row["heard"] == said for row, said in wrong],
    }
    return [[what, f"{np.mean(share):.1%}"] for what, share in shares.items()]


PARTS = {"experts": compare_with_experts, "natives": assess_natives}

if __name__ == "__main__":
    given = options(__doc__, parts=",".join(PARTS), encoder="", fit="", threads="")
    names = given.pop("parts").split(",")
    if unknown := set(names) - PARTS.keys():
        raise SystemExit(f"no part is called {min(unknown)}. The parts: {', '.join(PARTS)}")
    common = {key: value for key, value in given.items() if value}
    table(["what", "segscore"], [row for name in names for row in PARTS[name](**common)])
