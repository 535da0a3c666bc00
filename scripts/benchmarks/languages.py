"""Languages with no lexicon: aligning IPA with the English model, and training on letters.

scripts/benchmark languages [parts=ipa,letters] [threads=N] [device=cuda]
"""

import runpy
from typing import Any

from harness import DATA, SHARED, options, scratch, table

import segscore


def align_ipa(**keys: Any) -> list[str]:
    """Compare with the times that people corrected. A phone counts only if it has their label."""
    corpus = DATA / "voxangeles/dev"
    summarise = runpy.run_path(str(SHARED / "boundaries.py"))["summary"]
    with scratch() as folder:
        out = segscore.align("english", corpus, out=folder / "out", **keys).out
        errors = summarise(corpus / "phones.ctm", out / "phones.ctm", True)
    figures = "mean error {mean_ms} ms; {within_20}% within 20 ms; {matched}% have the user's label"
    return ["boundaries of phones in `voxangeles/dev`", figures.format(**errors)]


def train_on_letters(**keys: Any) -> list[str]:
    corpus = DATA / "mboshi"
    model = segscore.train(corpus / "train", **keys)
    run = segscore.decode(model, corpus / "dev", lm_text=corpus / "sentences.txt", **keys)
    return ["`mboshi/dev`, after training with no lexicon", f"{run.metrics['wer']:.1%} WER"]


PARTS = {"ipa": align_ipa, "letters": train_on_letters}

if __name__ == "__main__":
    given = options(__doc__, parts=",".join(PARTS), threads="")
    names = given["parts"].split(",")
    if unknown := set(names) - PARTS.keys():
        raise SystemExit(f"no part is called {min(unknown)}. The parts: {', '.join(PARTS)}")
    common = {key: given[key] for key in ("device", "threads") if given[key]}
    table(["what", "segscore"], [PARTS[name](**common) for name in names])
