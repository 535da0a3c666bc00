"""What the experiments share: jobs in one folder, and corpora made from parts of others."""

import contextlib
import json
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import segscore
from segscore import cli
from segscore.corpora.layouts import read_corpus
from segscore.records.utterances import Utterance
from segscore.settings.runtime import Reading


class Row(NamedTuple):
    what: str
    ours: str
    paper: str = ""


@dataclass(frozen=True)
class Bench:
    """A job that has finished in `folder` is not done again."""

    folder: Path
    device: str
    repeats: int = 1  # of each timing

    def job(self, command: str, name: str, **keys: Any) -> segscore.Run:
        """Through the command line, which is what takes a preset."""
        keys |= {"out": (out := self.folder / name), "device": self.device}
        with contextlib.redirect_stdout(sys.stderr):
            status = cli.run([command, *(f"{key}={value}" for key, value in keys.items())])
        if status not in (0, 3):
            sys.exit(f"{command} failed in {out}")
        return segscore.Run(out, json.loads((out / "metrics.json").read_text("utf-8")))

    def file(self, name: str, lines: Iterable[str]) -> Path:
        (path := self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text("".join(f"{line}\n" for line in lines), "utf-8")
        return path

    def corpus(self, name: str, said: list[Utterance]) -> Path:
        """A Kaldi directory of these utterances."""
        if cut := any(each.end for each in said):
            spans = (f"{u.id} {u.recording} {u.start:.3f} {u.end:.3f}" for u in said)
            self.file(f"{name}/segments", spans)
        sources = {u.recording if cut else u.id: u.source for u in said}
        self.file(f"{name}/wav.scp", (f"{key} {source}" for key, source in sources.items()))
        self.file(f"{name}/utt2spk", (f"{u.id} {u.speaker}" for u in said))
        return self.file(f"{name}/text", (f"{u.id} {u.text}" for u in said)).parent


def utterances(corpus: Path) -> list[Utterance]:
    return read_corpus(corpus, Reading())


def cut_words(corpus: Path, aligned: segscore.Run) -> list[Utterance]:
    """Each word of an aligned corpus, as an utterance of its own."""
    sources = {each.id: each.source for each in utterances(corpus)}
    return [
        Utterance(f"{r.id}-{i:02}", sources[r.id], r.speaker, word, r.id, start, start + duration)
        for r in aligned.results()
        for i, (word, start, duration, *_) in enumerate(r.words)
    ]


def share(count: float, total: int) -> str:
    return f"{count / total:.1%} ({round(count)} of {total})"
