"""Training from chapters and from a first model, for the alignment benchmark."""

import itertools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import soundfile
from harness import DATA, scratch

import segscore
from segscore.corpora.layouts import read_corpus
from segscore.records.utterances import Utterance
from segscore.settings.runtime import Reading

CMUDICT, LIBRISPEECH = DATA / "cmudict/cmudict.dict", DATA / "librispeech"
LM = LIBRISPEECH / "novels.arpa.gz"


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


def trained_on_chapters(trained: str, **keys: Any) -> list[list[str]]:
    """Beside the model `trained` on the same speech as utterances, or a new one."""
    said = read_corpus(LIBRISPEECH / "train", Reading())
    groups = [list(own) for _, own in itertools.groupby(said, lambda u: u.id.rpartition("-")[0])]
    keys |= {"lexicon": CMUDICT}
    with scratch() as folder:
        corpus = listed(folder / "in", [joined(own, folder / f"{own[0].id}.wav") for own in groups])
        model = segscore.train(corpus, out=folder / "out", **keys)
        metrics = json.loads((folder / "out/metrics.json").read_text())
        cut, given = (
            segscore.decode(each, LIBRISPEECH / "dev", lm=LM, **keys).metrics["wer"]
            for each in (model, trained or segscore.train(LIBRISPEECH / "train", **keys))
        )
    used = metrics["chapter_words_used"] / metrics["chapter_words"]
    what = f"training on `librispeech/train` as {len(groups)} chapters"
    figure = f"{cut:.2%} WER on `dev`, with {used:.1%} of their words"
    return [[what, figure, f"{given:.2%} from its utterances"]]


def adapted(model: Any, **keys: Any) -> list[list[str]]:
    """Half of each hard speaker's utterances adapt the model, and the others test it."""
    said = read_corpus(LIBRISPEECH / "other", Reading())
    keys |= {"lexicon": CMUDICT}
    with scratch() as folder:
        heard, unheard = listed(folder / "heard", said[::2]), listed(folder / "unheard", said[1::2])
        before, after = (
            segscore.decode(each, unheard, lm=LM, **keys).metrics["wer"]
            for each in (model, segscore.train(heard, init=model, **keys))
        )
    what = "`init=` with half of `librispeech/other`"
    return [[what, f"{after:.1%} WER on the other half", f"{before:.1%} before"]]
