"""A pretrained encoder as the front end, trained on half an hour of English or on Mandarin.

scripts/benchmark neural_encoder [parts=english,mandarin] [english=NAME] [mandarin=NAME]
    [cache=FOLDER] [device=cuda]

`cache` keeps the networks' layers and the models between runs.
"""

import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import soundfile
from harness import DATA, SHARED, command, options, process, scratch, table

LIBRISPEECH, AISHELL, TIMIT = DATA / "librispeech", DATA / "aishell", DATA / "timit/dev"
SECONDS = 1790  # the utterance that passes this ends the half hour


def half_an_hour(folder: Path) -> Path:
    """A Kaldi directory to which the training speakers give their utterances in turns."""
    source = LIBRISPEECH / "train"
    tables = {
        name: dict(line.split(None, 1) for line in (source / name).read_text().splitlines())
        for name in ("wav.scp", "text", "utt2spk")
    }
    audio = tables["wav.scp"] = {name: str(source / at) for name, at in tables["wav.scp"].items()}
    speakers = [list(own) for _, own in itertools.groupby(sorted(audio), tables["utt2spk"].get)]
    chosen, seconds = [], 0.0
    for name in filter(None, itertools.chain(*itertools.zip_longest(*speakers))):
        if seconds < SECONDS:
            chosen.append(name)
            seconds += soundfile.info(audio[name]).duration
    folder.mkdir()
    for name, values in tables.items():
        (folder / name).write_text("".join(f"{each} {values[each]}\n" for each in sorted(chosen)))
    return folder


def trained(out: Path, **keys: Any) -> str:
    command("train", out=out, **keys)
    metrics = json.loads((out / "metrics.json").read_text())
    return f"{metrics['wer']:.1%} WER" + (
        f", layer {metrics['layer']}" if "layer" in metrics else ""
    )


def english(name: str, folder: Path, **keys: Any) -> Iterator[list[str]]:
    corpus, model = half_an_hour(folder / "speech"), folder / "english"
    test = {"test": LIBRISPEECH / "other", "lm": LIBRISPEECH / "novels.arpa.gz"}
    found = trained(model, corpus=corpus, lexicon="cmudict", encoder=name, **test, **keys)
    yield [f"`{name}`, 30 minutes, `librispeech/other`", found]
    command("align", model=model, corpus=TIMIT, out=(out := folder / "aligned"), **keys)
    for tier in ("words", "phones"):
        scored = process(SHARED / "boundaries.py", TIMIT / f"{tier}.ctm", out / f"{tier}.ctm")
        yield [f"its boundaries of {tier} in `timit/dev`", " ".join(scored.output.split())]


def mandarin(name: str, folder: Path, **keys: Any) -> Iterator[list[str]]:
    keys |= {"corpus": AISHELL / "train", "lexicon": AISHELL / "lexicon.pinyin", "units": "pinyin"}
    keys |= {"test": AISHELL / "dev", "grammar": AISHELL / "dev/loop.gram"}
    yield [f"`{name}`, `aishell/dev`", trained(folder / "mandarin", encoder=name, **keys)]
    yield ["MFCC, `aishell/dev`", trained(folder / "mfcc", **keys)]


if __name__ == "__main__":
    parts = {"english": english, "mandarin": mandarin}
    names = {"english": "facebook/wav2vec2-base-960h", "mandarin": "openai/whisper-base"}
    given = options(__doc__, parts=",".join(parts), cache="", **names)
    with scratch() as folder:
        keys = {"cache": given["cache"] or folder / "cache", "device": given["device"]}
        rows = [r for p in given["parts"].split(",") for r in parts[p](given[p], folder, **keys)]
    table(["encoder", "result"], rows)
