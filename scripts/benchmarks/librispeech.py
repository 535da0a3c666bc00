"""Open, large-vocabulary speech, beside Kaldi's `tri2b` with the same data and language model.

    micromamba create -p PREFIX -c conda-forge 'kaldi=*=cpu*' openfst
    scripts/benchmark librispeech kaldi=PREFIX [parts=accuracy,speed,segments,graph,large]

Without `model=FOLDER`, it trains one and reports the cost. `work=FOLDER` keeps Kaldi's graph.
Both sides decode the same WAV files on one core, and are timed as whole processes in CPU seconds.
Each time is the median of `repeats` runs on `split`, in turns. `plot=FILE` draws WER against speed,
with matplotlib.
"""

import itertools
import json
import shutil
import sys
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from generated_lm import generated_lm, write_arpa
from harness import DATA, SHARED, Process, command, options, process, ratio, scratch, table
from trade_off import Point, plot

import segscore
from segscore.decoding.error_rates import ErrorRates, align_words, is_error
from segscore.lm.arpa import read_arpa
from segscore.settings.jobs import Language, Pronouncing
from segscore.settings.runtime import Reading
from segscore.vocabulary.base import WordSources
from segscore.vocabulary.language import LanguageSource
from segscore.vocabulary.pronounced import PronouncedVocabulary

LIBRISPEECH, CMUDICT = DATA / "librispeech", DATA / "cmudict/cmudict.dict"
LM, PEER = LIBRISPEECH / "novels.arpa.gz", SHARED / "peers/librispeech-kaldi/decode"
# Kaldi's beam, and beside it ours as a share of the model's own. On `dev`, our narrowest has the
# WER of Kaldi's widest.
BEAMS = {13: 1.0, 10: 0.85, 8: 0.65}
Row = list[str]


def transcripts(path: Path) -> dict[str, list[str]]:
    return {name: words for name, *words in map(str.split, path.read_text().splitlines())}


def error_rate(text: Path, split: str) -> float:
    rates, heard = ErrorRates(), transcripts(text)
    for name, said in transcripts(LIBRISPEECH / split / "text").items():
        rates.add(said, heard.get(name, []))
    return rates.words.rate


def calibration_error(results: Iterable[dict[str, Any]]) -> float:
    """The expected calibration error of words' confidences, in ten bins of equal width."""
    sure, right = [], []
    for result in results:
        pairs = align_words(result["reference"].split(), result["text"].split())
        right += [not is_error(pair) for pair in pairs if pair[1] is not None]
        sure += [word["confidence"] for word in result["words"]]
    bins = np.minimum(np.multiply(sure, 10).astype(int), 9)
    return float(np.abs(np.bincount(bins, np.subtract(sure, right))).sum() / len(sure))


class Bench:
    def __init__(self, given: dict[str, str], folder: Path) -> None:
        self.given, self.folder, self.model = given, folder, Path(given["model"])
        self.work = Path(given["work"] or folder / "kaldi")
        self._outs = (folder / str(number) for number in itertools.count())

    def decode(self, corpus: Path, cores: int | None = None, **keys: Any) -> tuple[Process, Path]:
        keys = {"lm": LM, "cache": self.folder / "cache", "device": self.given["device"]} | keys
        out = next(self._outs)
        done = command("decode", cores, model=self.model, corpus=corpus, out=out, **keys)
        shutil.rmtree(keys["cache"] / "features", ignore_errors=True)  # only the graph is kept
        return done, out

    def kaldi(self, split: str, beam: int) -> dict[str, float]:
        if not self.given["kaldi"]:
            sys.exit(__doc__)
        done = process(PEER, self.given["kaldi"], self.work, LIBRISPEECH / split, beam, cores=1)
        figures = json.loads(done.output)
        if "graph_seconds" in figures:
            (self.work / "graph_seconds").write_text(str(figures["graph_seconds"]))
        return figures | {"wer": error_rate(self.work / "text", split)}

    def train(self) -> list[Row]:
        command("demo", out=next(self._outs))  # compiles the kernels
        self.model = self.folder / "model"
        keys = {"corpus": LIBRISPEECH / "train", "lexicon": CMUDICT, "device": self.given["device"]}
        done = command("train", **keys, out=self.model)
        cost = f"{done.cpu_seconds:.0f} CPU s in {done.seconds:.0f} s; {done.peak_mb:.0f} MB"
        return [["training, all cores", cost, ""]]

    def accuracy(self) -> list[Row]:
        rows = []
        for split, adapt in itertools.product(("dev", "other", "clean"), ("false", "true")):
            out = self.decode(LIBRISPEECH / split, adapt=adapt)[1]
            lines = (out / "results.jsonl").read_text().splitlines()
            ours = f"{error_rate(out / 'text', split):.2%} WER; "
            ours += f"calibration error {calibration_error(map(json.loads, lines)):.3f}"
            peer = (split, adapt) == ("other", "false") and self.given["kaldi"]
            theirs = f"beam 13: {self.kaldi(split, 13)['wer']:.2%}" if peer else ""
            rows.append([f"`{split}`, `adapt={adapt}`", ours, theirs])
        return rows

    def speed(self) -> list[Row]:
        split = self.given["split"]
        own_beam = segscore.load_model(self.model).decoding.beam
        self.decode(min((LIBRISPEECH / "audio").glob("*.flac")))  # fills the cache
        ours, theirs = ({beam: Point() for beam in BEAMS} for _ in range(2))
        for _, (beam, share) in itertools.product(range(int(self.given["repeats"])), BEAMS.items()):
            peer = self.kaldi(split, beam)
            theirs[beam].add(peer["wer"], peer["audio_seconds"] / peer["cpu_seconds"])
            (wavs := self.folder / "wavs").mkdir(exist_ok=True)
            listed = (self.work / "wav.scp").read_text().replace(" ", f" {self.work}/")
            (wavs / "wav.scp").write_text(listed)
            shutil.copyfile(self.work / "utt2spk", wavs / "utt2spk")
            done, out = self.decode(wavs, cores=1, beam=share * own_beam)
            speed = peer["audio_seconds"] / done.cpu_seconds
            ours[beam].add(error_rate(out / "text", split), speed, done.peak_mb)
        if self.given["plot"]:
            named = {f"{share * own_beam:g}": ours[beam] for beam, share in BEAMS.items()}
            plot({"segscore": named, "Kaldi tri2b": theirs}, Path(self.given["plot"]))
        return [
            [
                f"`{split}`, `beam={share * own_beam:g}`",
                f"{ours[beam]}; {ours[beam].peak_mb:.0f} MB; "
                f"{ratio(ours[beam].speeds, theirs[13].speeds)} Kaldi at beam 13",
                f"beam {beam}: {theirs[beam]}",
            ]
            for beam, share in BEAMS.items()
        ]

    def segments(self) -> list[Row]:
        """Train the English network further on a fifth of the speech, under each kind of unit."""
        (fifth := self.folder / "fifth").mkdir()
        for name in ("wav.scp", "text", "utt2spk"):
            lines = (LIBRISPEECH / "train" / name).read_text().splitlines(keepends=True)[::5]
            (fifth / name).write_text("".join(lines).replace(" ../", f" {LIBRISPEECH}/"))
        keys = {"corpus": fifth, "lexicon": CMUDICT, "epochs": 4, "rounds": 4, "perturb": 0}
        rows = []
        for states in (3, 1):
            model = segscore.train(**keys, transfer=True, states=states)
            for weight, share in itertools.product((model.duration_weight, 0), (1, 0.85)):
                search = {"duration_weight": weight, "beam": share * model.decoding.beam}
                found = segscore.decode(model, LIBRISPEECH / "dev", lm=LM, threads=1, **search)
                measured = f"{found.metrics['wer']:.2%} WER at {found.metrics['speed']:.0f}×"
                rows.append([f"states={states}, {search}", measured, ""])
        return rows

    def graph(self) -> list[Row]:
        model, times = segscore.load_model(self.model), []
        for name in ("loads the kernels", "graphs", "graphs"):
            cache = self.folder / name
            start = time.process_time()
            words = PronouncedVocabulary(model, WordSources(None, Pronouncing(), Reading(), cache))
            graph = words.build_graph(LanguageSource(Language(lm=LM), None)).words
            graph.apply_weights(model.decoding.lm_weight, 0)
            times.append(time.process_time() - start)
        if not (self.work / "graph_seconds").exists():
            self.kaldi("dev", 8)
        other = float((self.work / "graph_seconds").read_text())
        ours = f"{times[1]:.1f} s, {other / times[1]:.0f}× Kaldi; {times[2]:.2f} s from the cache"
        return [["reading the LM and building the graph", ours, f"{other:.0f} s"]]

    def large(self) -> list[Row]:
        source = read_arpa(LM)
        words = [word for word in source.vocabulary if word[0] != "<"]
        weights = np.exp([source.log_probability([word]) for word in words])
        made = generated_lm(words, weights, 20_000_000)
        write_arpa(made, lm := self.folder / "large.arpa")
        count = sum(made.counts)
        done, _ = self.decode(LIBRISPEECH / "other", 1, lm=lm, cache=self.folder / "large")
        cost = f"{done.peak_mb:.0f} MB; {done.cpu_seconds:.0f} CPU s with reading"
        return [[f"`other` with a generated 4-gram of {count:,} n-grams", cost, ""]]


def main() -> None:
    parts = "accuracy,speed,segments,graph,large"
    paths = dict.fromkeys(("model", "kaldi", "work", "plot"), "")
    given = options(__doc__, parts=parts, **paths, split="clean", repeats="3")
    with scratch() as folder:
        bench = Bench(given, folder)
        rows = [] if given["model"] else bench.train()
        for part in given["parts"].split(","):
            rows += getattr(bench, part)()
    table(["LibriSpeech", "segscore", "Kaldi"], rows)


if __name__ == "__main__":
    main()
