"""Spoken term detection, beside a search of the same model's transcript.

scripts/benchmark spotting [parts=english,phones,network,speed] [split=clean] [scores=FOLDER]
    [cache=FOLDER] [model=nvidia/parakeet-ctc-0.6b] [speed_of=english,network]

The terms are every word of seven letters or more that the split says, and half as many that it
never says. `english` has a language model, and `phones` has none. `speed` times a second search of
an hour, for 1,000 terms, as a whole process. `scores` keeps the network's scores between runs, and
`cache` the first passes.
"""

import json
import random
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from harness import DATA, command, options, scratch, table

import segscore
from segscore.corpora.layouts import read_corpus
from segscore.decoding.speakers import FeatureReader
from segscore.features.pretrained import open_pretrained
from segscore.kernels.machine import Machine
from segscore.lm.arpa import read_arpa
from segscore.models.ctc import CtcModel
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.spotting import Spotting
from segscore.spotting.accuracy import SpottingAccuracy, judge_hits, locate_terms
from segscore.spotting.matching import TermMatcher

LIBRISPEECH = DATA / "librispeech"
LM = LIBRISPEECH / "novels.arpa.gz"
LETTERS = 7
THRESHOLD = Spotting().threshold
LOW_THRESHOLD = 0.1
BINS = 10
Rows = Iterator[list[str]]


def read_sentences(split: str) -> list[list[str]]:
    lines = (LIBRISPEECH / split / "text").read_text().lower().splitlines()
    return [line.split()[1:] for line in lines]


def choose_terms(sentences: list[list[str]], least: int = 0) -> list[str]:
    """With `least`, words that are never said make up that number."""
    said, others = (
        {word for words in text for word in words if len(word) >= LETTERS}
        for text in (sentences, read_sentences("train"))
    )
    unsaid = max(len(said) // 2, least - len(said))
    return sorted(said) + random.Random(0).sample(sorted(others - said), unsaid)


def save_scores(name: str, split: str, folder: Path, given: dict[str, str]) -> dict[str, Any]:
    """Run a network on what `folder` lacks of a split, and return the keys of a job on that."""
    model = CtcModel.from_pretrained(open_pretrained(name))
    corpus = folder / Path(name).name / split
    corpus.mkdir(parents=True, exist_ok=True)
    (tokens := corpus.with_name("tokens.json")).write_text(json.dumps(model.tokens.names))
    reader = FeatureReader(model, Machine(Runtime(device=given["device"])), Reading())
    utterances = read_corpus(LIBRISPEECH / split, Reading())
    for batch in reader.batches([u] for u in utterances if not (corpus / f"{u.id}.npy").exists()):
        for item in batch.features:
            (corpus / f"{item.utterance.id}.txt").write_text(item.utterance.text)
            np.save(corpus / f"{item.utterance.id}.npy", item.frames().cpu().numpy())
    return {
        "corpus": corpus,
        "tokens": tokens,
        "score_shift_ms": 1000 * model.front_end.frame_shift,
    }


class Outcome:
    """A search that has kept even doubtful hits, to be scored at any threshold."""

    def __init__(self, given: dict[str, str], **keys: Any) -> None:
        self.terms = choose_terms(read_sentences(given["split"]))
        keys = {"model": None, "cache": given["cache"], "device": given["device"]} | keys
        run = segscore.spot(terms=self.terms, threshold=0.01, **keys)
        self.results = list(run.results())
        self.texts = {u.id: u.text for u in read_corpus(keys["corpus"], Reading())}

    def score(self, threshold: float | None, terms: list[str] | None = None) -> dict[str, Any]:
        """Without a threshold, score a search of the first pass's words."""
        terms = terms or self.terms
        accuracy, matcher, wanted = SpottingAccuracy(terms), TermMatcher(terms), set(terms)
        for result in self.results:
            words = result.words
            if threshold is None:
                found = matcher.find([word.symbol for word in words])
                hits = [words[first]._replace(symbol=term) for term, first, _ in found]
            else:
                hits = [x for x in result.hits if x.symbol in wanted and x.confidence >= threshold]
            accuracy.add(self.texts[result.id], result.duration, words, hits)
        return accuracy.compute_metrics()

    def measure_calibration(self) -> str:
        """The expected calibration error of the hits that a user could ask for."""
        sure, right, matcher = [], [], TermMatcher(self.terms)
        for result in self.results:
            said = locate_terms(matcher, self.texts[result.id], result.words)
            sure += [hit.confidence for hit in result.hits]
            right += judge_hits(result.hits, said)
        bins = (BINS * np.array(sure)).astype(int).clip(max=BINS - 1)
        error = np.abs(np.bincount(bins, np.subtract(sure, right))).sum() / len(sure)
        return f"expected calibration error {error:.3f}, over {len(sure):,} hits"


def describe(what: str, found: dict[str, Any], beside: str = "") -> list[str]:
    figures = (found[name] or 0 for name in ("f1", "precision", "recall", "twv"))
    return [what, *(f"{each:.3f}" for each in figures), beside]


def english(given: dict[str, str], folder: Path) -> Rows:
    found = Outcome(given, model="english", corpus=LIBRISPEECH / given["split"], lm=LM)
    grep = found.score(None)
    counts = f"{len(found.terms):,} terms, said {grep['occurrences']:,} times"
    yield describe("`english`: its transcript", grep, counts)
    yield describe("`english`", found.score(THRESHOLD), found.measure_calibration())
    known = {word.lower() for word in read_arpa(LM).vocabulary}
    lacking = [term for term in found.terms if term not in known]
    own = found.score(THRESHOLD, lacking)
    counts = f"{len(lacking)} terms, said {own['occurrences']} times"
    yield describe("`english`: words that the LM lacks", own, counts)


def phones(given: dict[str, str], folder: Path) -> Rows:
    found = Outcome(given, model="english", corpus=LIBRISPEECH / given["split"])
    yield describe("`english` with no LM", found.score(THRESHOLD), found.measure_calibration())


def network(given: dict[str, str], folder: Path) -> Rows:
    found = Outcome(given, **save_scores(given["model"], given["split"], folder, given))
    grep, name = found.score(None), f"`{given['model']}`"
    yield describe(f"{name}: its transcript", grep, found.measure_calibration())
    for threshold in (THRESHOLD, LOW_THRESHOLD):
        own = found.score(threshold)
        gained = f"{grep['misses'] - own['misses']} of the transcript's {grep['misses']} misses"
        yield describe(f"{name}, `threshold={threshold}`", own, f"finds {gained}")


def speed(given: dict[str, str], folder: Path) -> Rows:
    """The hour is the split, repeated under other ids. Each copy is read and searched again."""
    terms = choose_terms(read_sentences(given["split"]), 1000)
    with scratch() as own:
        chosen = random.Random(0).sample(terms, 1000)
        (own / "terms.txt").write_text("\n".join(chosen))
        for name in given["speed_of"].split(","):
            keys = {"model": name, "corpus": LIBRISPEECH / given["split"], "lm": LM}
            if name == "network":
                keys = save_scores(given["model"], given["split"], folder, given)
            keys |= {"cache": given["cache"], "device": given["device"]}
            first = segscore.spot(**{"model": None} | keys, terms=["zorblatt"])
            keys["corpus"] = repeat_corpus(keys["corpus"], first, own / name)
            used = command("spot", **keys, terms=own / "terms.txt", out=(out := own / "second"))
            minutes = json.loads((out / "metrics.json").read_text())["audio_seconds"] / 60
            what = f"{name}: {len(chosen):,} terms in {minutes:.0f} minutes of kept scores"
            yield [what, *[""] * 4, f"{used.seconds:.1f} s; {used.cpu_seconds:.1f} CPU s"]
            shutil.rmtree(out)


def repeat_corpus(corpus: Path, searched: segscore.Run, folder: Path) -> Path:
    """Link a corpus's speakers into `folder`, again and again, until they make an hour."""
    seconds = {result.id: result.duration for result in searched.results()}
    speakers: dict[str, list[Any]] = {}
    for utterance in read_corpus(corpus, Reading()):
        speakers.setdefault(utterance.speaker or utterance.id, []).append(utterance)
    groups, rows, total = list(speakers.values()), [], 0.0
    for number in range(10**6):
        if total >= 3600:
            break
        for each in groups[number % len(groups)]:
            rows.append((f"{number:05}-{each.id}", each.source, each.text, f"{number:05}"))
            total += seconds[each.id]
    folder.mkdir()
    listing = "feats.scp" if groups[0][0].has_features else "wav.scp"
    for column, name in enumerate((listing, "text", "utt2spk"), 1):
        (folder / name).write_text("".join(f"{row[0]} {row[column]}\n" for row in rows))
    return folder


if __name__ == "__main__":
    parts = {part.__name__: part for part in (english, phones, network, speed)}
    defaults = {"split": "clean", "scores": "", "cache": "", "speed_of": "english,network"}
    given = options(__doc__, parts=",".join(parts), model="nvidia/parakeet-ctc-0.6b", **defaults)
    with scratch() as folder:
        given["cache"] = given["cache"] or str(folder / "cache")
        scores = Path(given["scores"] or folder)
        rows = [row for part in given["parts"].split(",") for row in parts[part](given, scores)]
        table(["what", "F1", "precision", "recall", "TWV", "beside"], rows)
