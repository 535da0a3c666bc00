"""Fit the confidences of `segscore spot`, and write them to `bundled/spotting.json`.

python scripts/fit_spotting.py [kinds=network,gaussians,ctc] [gaussians=MODEL] [scores=FOLDER]
    [cache=FOLDER]

Run it with `kinds=network` after `model=english` is trained again. That model is fitted on
LibriSpeech's `dev` and `other`. So is `gaussians`, a model that `segscore train epochs=0` makes of
every fifth utterance of `train`. The CTC networks are fitted on `other` alone, since they have
heard `dev`. `scores` keeps their scores between runs, and `cache` the first passes.
"""

import json
import random
import sys
from pathlib import Path
from typing import Any

import numpy as np

sys.path.insert(0, str(Path(__file__).parent / "benchmarks"))

from harness import options, scratch

from segscore.corpora.layouts import read_corpus
from segscore.features.blocks import speaker_blocks
from segscore.settings.runtime import Reading
from segscore.spotting import calibration
from segscore.spotting.accuracy import judge_hits, locate_terms
from segscore.spotting.calibration import Evidence, estimate_chances
from segscore.spotting.detector import LEAST_VERIFIED, Proposals, drop_overlaps
from segscore.spotting.first_pass import Heard
from segscore.spotting.matching import TermMatcher
from segscore.spotting.spotter import Spotter
from spotting import LIBRISPEECH, LM, choose_terms, read_sentences, save_scores

NETWORKS = ("nvidia/parakeet-ctc-0.6b", "facebook/wav2vec2-base-960h")
RIDGE = 0.05
# The evidence that each regression weighs, and whether it speaks for a hit or against it.
WRITTEN = {"length": 1, "sureness": 1}
NEAR = {"length": 1, "edits": -1, "sureness": -1, "rarity": 1, "known": -1}
BY_EDITS = {"bias": 0.0, "edits": -1.0}


class Search:
    """One first pass over one split, with terms of every length and some phrases."""

    def __init__(self, split: str, corpus: Path, **keys: Any) -> None:
        sentences, chance = read_sentences(split), random.Random(0)
        terms = choose_terms(sentences)
        short = sorted({word for words in sentences for word in words if 4 <= len(word) < 7})
        pairs = [words[i : i + 2] for words in sentences for i in range(len(words) - 1)]
        phrases = sorted({" ".join(pair) for pair in pairs if min(map(len, pair)) > 3})
        terms += chance.sample(short, len(terms) // 12) + chance.sample(phrases, len(terms) // 12)

        pipeline = Spotter(terms=terms, **keys)._pipeline
        self.kind = calibration.name_kind(pipeline.plan.model, bool(keys["lm"]))
        self.detector, self.has_words = pipeline.detector, pipeline.plan.has_words
        blocks = speaker_blocks(read_corpus(corpus, Reading()))
        texts = {utterance.id: utterance.text for block in blocks for utterance in block}
        self.heard = [x for block in pipeline.hear(blocks) for x in block if isinstance(x, Heard)]
        matcher = TermMatcher(terms)
        self.said = [
            locate_terms(matcher, texts[x.result.id], x.result.words * self.has_words)
            for x in self.heard
        ]
        self.written = list(map(self.detector.find_written, self.heard))
        self.near = list(self.detector.find_near(self.heard))

    def propose(self, weights: dict[str, float], least: float) -> list[Proposals]:
        return [
            drop_overlaps(own, estimate_chances(weights, own.evidence), least, written.runs)
            for own, written in zip(self.near, self.written, strict=True)
        ]

    def label(self, found: list[Proposals], weights: dict[str, float]) -> np.ndarray:
        """Return a row for each proposal: its evidence, and last whether it is right."""
        rows = []
        for heard, said, written, own in zip(
            self.heard, self.said, self.written, found, strict=True
        ):
            first = [] if own is written else self.detector.make_hits(heard, written, {"bias": 99})
            hits = self.detector.make_hits(heard, own, weights)
            right = judge_hits([*first, *hits], said)[len(first) :]
            rows.append(np.stack([*own.evidence, right], 1))
        return np.concatenate(rows)


def fit(tables: list[np.ndarray], signs: dict[str, int]) -> dict[str, float]:
    """Return the logistic regression on these fields of `Evidence`, by Newton's method.

    A field is left out if so few hits give it a weight of the wrong sign, or none.
    """
    table, names = np.concatenate(tables), list(signs)
    columns = [table[:, Evidence._fields.index(name)] for name in names]
    inputs, right = np.stack([np.ones(len(table)), *columns], 1), table[:, -1]
    weights = np.zeros(1 + len(names))
    for _ in range(30):
        chances = (1 + np.tanh(inputs @ weights / 2)) / 2
        curvature = (inputs.T * chances * (1 - chances)) @ inputs + RIDGE * np.eye(len(weights))
        weights += np.linalg.solve(curvature, inputs.T @ (right - chances) - RIDGE * weights)
    fitted = dict(zip(["bias", *names], weights.round(3).tolist(), strict=True))
    if (sound := [name for name in names if fitted[name] * signs[name] > 0]) != names:
        return fit(tables, {name: signs[name] for name in sound})
    print(f"  {right.sum():.0f} of {len(right)} are right", flush=True)
    return fitted


def fit_kind(searches: list[Search]) -> dict[str, dict[str, float]]:
    """Each regression is fitted on the proposals that the one before it lets through."""
    written = fit([s.label(s.written, BY_EDITS) for s in searches], WRITTEN)
    rough = fit([s.label(s.propose(BY_EDITS, 0.01), BY_EDITS) for s in searches], NEAR)
    unverified = fit([s.label(s.propose(rough, 1e-3), rough) for s in searches], NEAR)
    near = [s.detector.verify(s.heard, s.propose(unverified, LEAST_VERIFIED)) for s in searches]
    verified = unverified
    for _ in range(2):  # of two hits that may be one occurrence, the surer is right
        tables = [s.label(found, verified) for s, found in zip(searches, near, strict=True)]
        verified = fit(tables, NEAR | {"gain": 1})
    return {"written": written, "unverified": unverified, "verified": verified}


def main() -> None:
    given = options(__doc__, kinds="network,gaussians,ctc", gaussians="", scores="", cache="")
    fitted = json.loads(calibration.WEIGHTS.read_text())
    with scratch() as folder:
        for kind in given["kinds"].split(","):
            if kind == "ctc":
                kept = Path(given["scores"] or folder)
                jobs = [("other", save_scores(name, "other", kept, given)) for name in NETWORKS]
            else:
                model = "english" if kind == "network" else given["gaussians"] or sys.exit(__doc__)
                jobs = [(s, {"model": model, "corpus": LIBRISPEECH / s}) for s in ("dev", "other")]
            for lm in (LM, None):
                shared = {"lm": lm, "cache": given["cache"] or None, "device": given["device"]}
                searches = [Search(split, **keys, **shared) for split, keys in jobs]
                print(searches[0].kind, flush=True)
                fitted[searches[0].kind] = fit_kind(searches)
                calibration.WEIGHTS.write_text(json.dumps(fitted, indent=2) + "\n")


if __name__ == "__main__":
    main()
