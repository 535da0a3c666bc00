"""The Montreal Forced Aligner beside `model=english`, on boundaries and on speed.

    micromamba create -p PREFIX -c conda-forge montreal-forced-aligner 'kaldi=*=cpu*'
    scripts/benchmark alignment parts=mfa mfa=PREFIX

It is trained once on `librispeech/train`, which takes a quarter of an hour, and its model is kept
in PREFIX. Both sides align the same WAV files on one core, as whole processes, in turns.
"""

import os
import re
import runpy
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import soundfile
from harness import DATA, SHARED, Process, command, process, ratio, scratch
from praatio import textgrid

from segscore.audio.reading import read_samples
from segscore.corpora.layouts import read_corpus
from segscore.settings.runtime import Reading

_LAUNCH = "import subprocess, sys; sys.exit(subprocess.call(sys.argv[1:]))"


def write_corpus(name: str, folder: Path) -> Path:
    """Write a split as both aligners read it: a folder for each speaker, of WAV and .lab files."""
    for utterance in read_corpus(DATA / name, Reading()):
        file = folder / utterance.speaker / f"{utterance.id}.wav"
        file.parent.mkdir(parents=True, exist_ok=True)
        soundfile.write(file, *read_samples(utterance, Reading())[:2])
        file.with_suffix(".lab").write_text(utterance.text)
    return folder


def write_dictionary(file: Path) -> Path:
    """Write CMUdict without its comments, its numbers of variants and its stress."""
    text = (DATA / "cmudict/cmudict.dict").read_text()
    lines = (line.split(" ", 1) for line in re.sub(r" #.*|\(\d\)", "", text).splitlines())
    entries = dict.fromkeys(f"{word}\t{re.sub('[012]', '', phones)}\n" for word, phones in lines)
    file.write_text("".join(entries))
    return file


def run_mfa(prefix: Path, work: Path, *arguments: Any) -> Process:
    shutil.rmtree(work / "root", ignore_errors=True)
    variables = {"PATH": f"{prefix}/bin:{os.environ['PATH']}", "MFA_ROOT_DIR": str(work / "root")}
    with mock.patch.dict(os.environ, variables | {"PYTHONPATH": ""}):
        return process("-c", _LAUNCH, "mfa", *arguments, "-j", 1, "--quiet", cores=1)


def convert_textgrids(grids: Path, tier: str, ctm: Path) -> Path:
    with open(ctm, "w") as file:
        for grid in sorted(grids.rglob("*.TextGrid")):
            for start, end, label in textgrid.openTextgrid(grid, False).getTier(tier).entries:
                print(grid.stem, 1, start, end - start, label, file=file)
    return ctm


def score_boundaries(ctms: Sequence[Path]) -> str:
    summary = runpy.run_path(str(SHARED / "boundaries.py"))["summary"]
    words = summary(DATA / "timit/dev/words.ctm", ctms[0], False)
    phones = summary(DATA / "timit/dev/phones.ctm", ctms[1], True)
    return f"words {words['mean_ms']} ms, phones {phones['mean_ms']} ms"


def compare(model: str, mfa: str, turns: int, **keys: Any) -> list[list[str]]:
    prefix = Path(mfa).absolute()
    if not (prefix / "bin/mfa").exists():
        return [["the Montreal Forced Aligner", "", "not run: give mfa=PREFIX"]]
    with scratch() as work:
        books = write_corpus("librispeech/train", work / "books")
        timit = write_corpus("timit/dev", work / "timit")
        dictionary, trained = write_dictionary(work / "words.dict"), prefix / "librispeech.zip"
        if not trained.exists():
            recipe = SHARED / "peers/librispeech-mfa/train.yaml"
            run_mfa(prefix, work, "train", books, dictionary, trained, "--config_path", recipe)

        run_mfa(prefix, work, "align", timit, dictionary, trained, work / "grids")
        tiers = "words", "phones"
        theirs = [convert_textgrids(work / "grids", t, work / f"{t}.ctm") for t in tiers]
        command("align", 1, model=model, corpus=timit, out=work / "ours", **keys)
        ours = [work / "ours" / f"{tier}.ctm" for tier in tiers]
        rows = [["`timit/dev`", score_boundaries(ours), f"MFA: {score_boundaries(theirs)}"]]

        own, other = [], []
        for turn in range(turns):
            own.append(command("align", 1, model=model, corpus=books, out=work / str(turn), **keys))
            other.append(run_mfa(prefix, work, "align", books, dictionary, trained, work / "out"))
    times = [[each.cpu_seconds for each in side] for side in (own, other)]
    costs = [
        f"{np.median(seconds):.0f} CPU s, {side[0].peak_mb:.0f} MB"
        for seconds, side in zip(times, (own, other), strict=True)
    ]
    beside = f"{ratio(times[1], times[0])} MFA, which takes {costs[1]}"
    return [*rows, ["`librispeech/train`, whole process", costs[0], beside]]
