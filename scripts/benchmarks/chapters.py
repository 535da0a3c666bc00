"""Training from chapters and from a first model, for the alignment benchmark."""

import itertools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import soundfile
from harness import DATA, scratch

import segscore
from segscore.formats.corpus import read_corpus
from segscore.formats.utterances import Utterance
from segscore.settings.runtime import Reading

CMUDICT, LIBRISPEECH = DATA / "cmudict/cmudict.dict", DATA / "librispeech"


def listed(folder: Path, utterances: Sequence[Utterance]) -> Path:
    folder.mkdir(exist_ok=True)
    for table, field in ("wav.scp", "source"), ("text", "text"), ("utt2spk", "speaker"):
        (folder / table).write_text("".join(f"{u.id} {getattr(u, field)}\n" for u in utterances))
    return folder


def joined(said: Sequence[Utterance], path: Path) -> Utterance:
    """One recording, whose text has no sign of where an utterance ends."""
    with soundfile.SoundFile(path, "w", 16000, 1) as sound:
        for each in said:
            sound.write(soundfile.read(each.source, dtype="float32")[0].clip(-1, 1))
    return Utterance(path.stem, str(path), said[0].speaker, " ".join(u.text or "" for u in said))


def trained_on_chapters(
    every: int = 1, training: dict[str, Any] | None = None, **keys: Any
) -> list[list[str]]:
    """With `every` above 1, only one in so many of the chapters is used."""
    said = read_corpus(LIBRISPEECH / "train", Reading())
    groups = [list(own) for _, own in itertools.groupby(said, lambda u: u.id.rpartition("-")[0])]
    groups, metrics = groups[::every], []
    test = {"test": LIBRISPEECH / "dev", "lm": LIBRISPEECH / "novels.arpa.gz", **(training or {})}
    with scratch() as folder:
        chapters = [joined(own, folder / f"{own[0].id}.flac") for own in groups]
        for name, corpus in ("chapters", chapters), ("utterances", [*itertools.chain(*groups)]):
            out = folder / f"{name}-model"
            segscore.train(listed(folder / name, corpus), CMUDICT, out=out, **test, **keys)
            metrics.append(json.loads((out / "metrics.json").read_text()))
    cut, given = metrics
    used = cut["chapter_words_used"] / cut["chapter_words"]
    return [
        [
            f"training on {len(groups)} chapters ({given['audio_seconds'] / 3600:.1f} h)",
            f"{cut['wer']:.1%} WER on `librispeech/dev`, with {used:.1%} of their words",
            f"{given['wer']:.1%} from their utterances",
        ]
    ]


def adapted(model: Any, **keys: Any) -> list[list[str]]:
    """Half of each hard speaker's utterances adapt the model, and the others test it."""
    said = read_corpus(LIBRISPEECH / "other", Reading())
    keys |= {"lexicon": CMUDICT}
    with scratch() as folder:
        heard, unheard = listed(folder / "heard", said[::2]), listed(folder / "unheard", said[1::2])
        before, after = (
            segscore.decode(each, unheard, lm=LIBRISPEECH / "novels.arpa.gz", **keys).metrics["wer"]
            for each in (model, segscore.train(heard, init=model, **keys))
        )
    what = "`init=` with half of `librispeech/other`"
    return [[what, f"{after:.1%} WER on the other half", f"{before:.1%} before"]]
