"""Small run folders, written without running a job."""

import csv
import json

import numpy as np
import pytest
import soundfile

from segscore.report.page import write_report
from segscore.report.run_files import open_run
from segscore.settings.runtime import Reading


class Runs:
    def __init__(self, root):
        self.root = root

    def folder(self, command, config=None, **metrics):
        folder = self.root / command
        folder.mkdir()
        (folder / "config.yaml").write_text(json.dumps({"command": command, **(config or {})}))
        (folder / "metrics.json").write_text(json.dumps({"command": command, **metrics}))
        return folder

    def table(self, path, *rows):
        with open(path, "w", encoding="utf-8", newline="") as file:
            csv.writer(file, delimiter="," if path.suffix == ".csv" else "\t").writerows(rows)

    def speech(self, rows, command="decode", rate=16_000, **metrics):
        """Rows are (id, speaker, reference, result). A word takes half a second of one tone."""
        corpus = self.root / "corpus"
        corpus.mkdir()
        records = [self.record(*row) for row in rows]
        times = np.arange(int(rate * max((r["duration"] for r in records), default=1))) / rate
        soundfile.write(corpus / "tone.wav", 0.5 * np.sin(2 * np.pi * 1000 * times), rate)
        (corpus / "wav.scp").write_text("".join(f"{row[0]} tone.wav\n" for row in rows), "utf-8")
        folder = self.folder(command, {"corpus": str(corpus)}, **metrics)
        (folder / "results.jsonl").write_text("".join(json.dumps(r) + "\n" for r in records))
        return folder

    def record(self, name, speaker, reference, text):
        spans = [
            {"symbol": word, "start": place / 2, "duration": 0.5, "score": 1 / len(word)}
            for place, word in enumerate(text.split())
        ]
        timing = {"duration": len(spans) / 2 + 0.5, "score": 0, "words": spans, "phones": spans}
        return {"id": name, "speaker": speaker, "reference": reference, "text": text, **timing}

    def hits(self, name, text):
        """A search in which each word of one utterance is a term, and is found."""
        folder = self.speech([(name, "s", text, text)], "spot")
        record = self.record(name, "s", text, text)
        hits = [span | {"confidence": 0.9} for span in record["words"]]
        (folder / "results.jsonl").write_text(json.dumps(record | {"hits": hits}))
        self.table(folder / "terms.tsv", ("term", "hits"), *((word, 1) for word in text.split()))
        return folder

    def matrix(self, words, cells, queries=None):
        folder = self.folder("distance")
        (folder / "words.txt").write_text("\n".join(words), "utf-8")
        if queries:
            (folder / "queries.txt").write_text("\n".join(queries), "utf-8")
        np.save(folder / "matrix.npy", np.float32(cells))
        return folder

    def classes(self, members, edges):
        folder = self.folder("classes")
        self.table(folder / "classes.tsv", ("word", "class"), *members)
        self.table(folder / "tree.tsv", ("word", "neighbour", "distance"), *edges)
        return folder

    def sweep(self, keys, *rows):
        folder = self.folder("sweep", metric="wer", keys=keys, maximise=False)
        self.table(folder / "summary.csv", ("rank", "point", *keys, "wer", "error"), *rows)
        return folder

    def page(self, folder):
        write_report(open_run(folder), folder / "report.html", Reading())
        return folder / "report.html"


@pytest.fixture
def runs(tmp_path):
    return Runs(tmp_path)
