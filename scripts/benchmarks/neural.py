"""A CTC network as the acoustic model, beside pyctcdecode, torchaudio and plain transformers.

scripts/benchmark neural [parts=search,exactness,boundaries,timing,confidence,network,long]
    [model=NAME] [precision=auto] [scores=FOLDER] [minutes=60] [device=cuda]
    [corpora=other,clean:8] [peers=transformers,onnxruntime]

`scores` keeps the network's scores between runs. `corpora` and `peers` are for `network`, and
`clean:8` is every eighth utterance. `exactness` and `boundaries` need a network of capitals, as the
default is. The peers of `search` install with
`pip install kenlm pygtrie flashlight-text && pip install --no-deps pyctcdecode`.
"""

import gzip
import json
import runpy
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import soundfile
import torch
import torchaudio
from harness import DATA, SHARED, command, options, ratio, scratch, table
from neural_peers import flashlight, load_onnxruntime, load_transformers, pyctcdecode
from rapidfuzz.distance import Levenshtein

import segscore
from segscore.audio.reading import read_blocks
from segscore.corpora.layouts import read_corpus
from segscore.decoding.decoder import Decoder
from segscore.decoding.error_rates import ErrorRates
from segscore.decoding.speakers import FeatureReader
from segscore.features.pretrained import open_pretrained
from segscore.graphs.compiler import Compiler
from segscore.graphs.words import build_transcript_graph
from segscore.kernels.machine import Machine
from segscore.lm.arpa import read_arpa
from segscore.models.ctc import CtcModel
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.search import Decoding
from segscore.text.transcripts import tokenise

LM = DATA / "librispeech/novels.arpa.gz"
CORPORA = {"other": DATA / "librispeech/other", "timit": DATA / "timit/dev"}
Rows = Iterator[list[str]]


class Job:
    def __init__(self, given: dict[str, str], folder: Path) -> None:
        self.given, self.folder = given, folder
        self.model = CtcModel.from_pretrained(open_pretrained(given["model"]), given["precision"])
        self.machine = Machine(Runtime(device=given["device"], threads=1))
        self.framer = self.model.front_end.framer(self.machine, 1.0)
        self.tokens, self.names = folder / "tokens.json", list(self.model.tokens.names)
        self.tokens.write_text(json.dumps(self.names))
        shift = 1000 * self.model.front_end.frame_shift
        self.score_keys = {"tokens": self.tokens, "score_shift_ms": shift}

    def saved(self, name: str) -> Path:
        """A corpus of the network's scores."""
        (folder := Path(self.given["scores"] or self.folder, name)).mkdir(
            parents=True, exist_ok=True
        )
        for each in read_corpus(CORPORA[name], Reading()):
            if not (path := folder / f"{each.id}.npy").exists():
                path.with_suffix(".txt").write_text(each.text)
                np.save(path, self.framer([wave(each)], 16000)[0][0].cpu().numpy())
        return folder

    def logs(self, name: str) -> Iterator[tuple[Any, torch.Tensor]]:
        for each in read_corpus(self.saved(name), Reading()):
            yield each, torch.from_numpy(np.load(each.source)).log_softmax(1)

    def greedy(self, logs: torch.Tensor) -> str:
        columns = logs.argmax(1).unique_consecutive().tolist()
        text = "".join(self.names[c] for c in columns if c != self.model.tokens.blank)
        return text.replace("|", " ").replace("▁", " ")


def wave(utterance: Any) -> np.ndarray:
    return next(read_blocks(utterance, Reading(), 60))[0]


def wer(references: list[str], texts: list[str]) -> str:
    rates = ErrorRates()
    for reference, text in zip(references, texts, strict=True):
        rates.add(reference.split(), text.split())
    return f"{rates.words.rate:.2%} WER ({rates.words.total} in {rates.words.length} words)"


def raced(rivals: dict[str, Callable[[], Any]], audio: float, repeats: int) -> Rows:
    """Each one's name, result and speed by CPU time. They take turns; the first is segscore."""
    times: dict[str, list[float]] = {name: [] for name in rivals}
    results = {}
    for _ in range(repeats):
        for name, rival in rivals.items():
            start, results[name] = time.process_time(), rival()
            times[name].append(time.process_time() - start)
    own = next(iter(times.values()))
    for name, seconds in times.items():
        beside = "" if seconds is own else f"; segscore is {ratio(seconds, own, 2)} as fast"
        yield [name, results[name], f"{audio / np.median(seconds):,.1f}× real time{beside}"]


def search(job: Job) -> Rows:
    """From scores in memory to words, with the language model loaded."""
    recognizer = segscore.Recognizer(**job.score_keys, lm=LM, device="cpu", threads=1)
    model, (graph, lexicon, _) = recognizer.model, recognizer.graph
    utterances, logs = zip(*job.logs("other"), strict=True)
    (batch,) = FeatureReader(model, job.machine, Reading()).batches([list(utterances)])

    def own(**keys: Any) -> Callable[[], list[str]]:
        decoder = Decoder(model, lexicon, graph, Decoding(**keys), job.machine)
        return lambda: [result.text for result in decoder.decode(batch.features)]

    rivals = {"segscore": own(), "segscore, `confidence=false`": own(confidence=False)}
    (arpa := job.folder / "lm.arpa").write_bytes(gzip.decompress(LM.read_bytes()))
    words = [word for word in read_arpa(LM).vocabulary if word[0] != "<"]
    for peer in (pyctcdecode, flashlight) if "|" in job.names else (pyctcdecode,):
        try:
            rivals |= peer(job.model, arpa, words, logs)
        except (ImportError, RuntimeError) as error:
            yield [peer.__name__, "not installed", str(error)]
    references, audio = [u.text for u in utterances], sum(f.duration for f in batch.features)
    yield ["greedy", wer(references, list(map(job.greedy, logs))), ""]
    for name, texts, speed in raced(rivals, audio, 5):
        yield [name, wer(references, texts), speed]


def exactness(job: Job) -> Rows:
    """The network ends a sentence with a separator, which the graph leaves optional."""
    model, bar, same, gaps = job.model, job.names.index("|"), [], []
    scorer = model.make_scorer(Machine(Runtime(device="cpu")), None, False, 1)[0]
    columns = np.array([model.tokens.blank, -1, *model.tokens.columns.values()])
    for each, logs in job.logs("other"):
        words, lengths = each.text.split(), [len(logs)]
        lexicon = segscore.Lexicon({word: ((tuple(word), 0.0),) for word in words})
        graph = Compiler(model.context, lexicon).compile(build_transcript_graph(words)).graph
        scores = scorer(logs[None], np.array(lengths), 0, len(logs))
        text = [job.names.index(char) for char in "|".join(words)]
        variants = [
            torch.tensor([[bar] * a + text + [bar] * b]) for a in range(3) for b in range(4)
        ]
        losses = [
            torch.nn.functional.ctc_loss(
                logs[:, None].double(), v, lengths, [v.numel()], reduction="sum"
            )
            for v in variants
        ]
        total = segscore.semi_markov_search(scores, graph, reduce="logsum").scores
        gaps.append(abs(total - (-torch.stack(losses)).logsumexp(0)).item())
        paths = [torchaudio.functional.forced_align(logs[None], v) for v in variants]
        best = max(paths, key=lambda path: path[1].sum())[0][0]
        (own,) = segscore.semi_markov_search(scores, graph).paths
        same.append(np.array_equal(columns[own.units[own.durations > 0]], best))
    yield ["best paths that equal `forced_align`'s", f"{sum(same)} of {len(same)}", ""]
    yield ["largest difference of a log sum from `ctc_loss`", f"{max(gaps):.1e}", ""]


def boundaries(job: Job) -> Rows:
    run = segscore.align(None, job.saved("timit"), **job.score_keys, out=job.folder / "timit-out")
    with open(theirs := job.folder / "forced_align.ctm", "w") as ctm:
        for each, logs in job.logs("timit"):
            words = [w for word in tokenise(each.text.upper()) for w in word.split("-")]
            targets = torch.tensor([[job.names.index(char) for char in "|".join(words)]])
            path, scores = torchaudio.functional.forced_align(logs[None], targets)
            spans, at = torchaudio.functional.merge_tokens(path[0], scores[0]), 0
            for word in words:
                start, end = 0.02 * spans[at].start, 0.02 * spans[at + len(word) - 1].end
                ctm.write(f"{each.id} 1 {start:.3f} {end - start:.3f} {word}\n")
                at += len(word) + 1
    summary = runpy.run_path(str(SHARED / "boundaries.py"))["summary"]
    for name, found in (("segscore", run.out / "words.ctm"), ("`forced_align`'s spans", theirs)):
        errors = summary(CORPORA["timit"] / "words.ctm", found)
        shares = f"{errors['within_50']}% within 50 ms; {errors['matched']}% of words"
        yield [f"word boundaries of `timit/dev`, {name}", f"{errors['mean_ms']} ms", shares]


def timing(job: Job) -> Rows:
    """The words of a decode, placed by `english` or by the network.

    The network runs once, into a cache. What `english` adds is timed on the cached scores.
    """
    corpus = read_corpus(CORPORA["timit"], Reading())
    audio = [segscore.Audio(wave(each), 16000, None, each.speaker, each.id) for each in corpus]
    keys = {key: job.given[key] for key in ("model", "device", "precision")}
    keys |= {"threads": 1, "cache": job.folder / "cache"}
    recognizers = {name: segscore.Recognizer(**keys, times=name) for name in ("own", "english")}
    for recognizer in recognizers.values():
        recognizer.decode(segscore.Audio(audio[0].samples[:-1], 16000))
    start = time.process_time()
    recognizers["own"].decode(audio)
    whole = time.process_time() - start
    summary = runpy.run_path(str(SHARED / "boundaries.py"))["summary"]
    seconds = {}
    for name, recognizer in recognizers.items():
        start = time.process_time()
        results = recognizer.decode(audio)
        seconds[name] = time.process_time() - start
        with open(found := job.folder / f"{name}.ctm", "w") as ctm:
            for result in filter(None, results):
                for word in result.words:
                    ctm.write(f"{result.id} 1 {word.start:.4f} {word.duration:.4f} {word.symbol}\n")
        errors = summary(CORPORA["timit"] / "words.ctm", found)
        added = (seconds[name] - seconds["own"]) / whole
        beside = f"{errors['matched']}% of words; {added:.1%} more time"
        yield [f"a decode's word boundaries, `times={name}`", f"{errors['mean_ms']} ms", beside]


def confidence(job: Job) -> Rows:
    references = {each.id: each.text.split() for each, _ in job.logs("other")}
    for name, lm in (("with the language model", LM), ("free", None)):
        sure, right = [], []
        for result in segscore.decode(None, job.saved("other"), **job.score_keys, lm=lm).results():
            edits = Levenshtein.editops(references[result.id], result.text.split())
            wrong = {edit.dest_pos for edit in edits if edit.tag != "delete"}
            sure += [min(max(word.confidence, 1e-3), 1 - 1e-3) for word in result.words]
            right += [i not in wrong for i in range(len(result.words))]
        p, share = np.array(sure), np.mean(right)
        entropy = -share * np.log(share) - (1 - share) * np.log(1 - share)
        nce = 1 + np.log(np.where(right, p, 1 - p)).mean() / entropy
        yield [f"confidences, {name}", f"NCE {nce:.2f}", f"mean {p.mean():.3f}; {share:.3f} right"]


def network(job: Job) -> Rows:
    """From samples to scores, read greedily. The rivals take turns at each utterance."""
    peers = {
        "transformers": lambda: load_transformers(job.model, job.machine.device),
        "onnxruntime": lambda: load_onnxruntime(job.model, job.folder),
    }
    rivals = {"segscore": lambda samples: job.framer([samples], 16000)[0][0].cpu()}
    rivals |= {name: peers[name]() for name in job.given["peers"].split(",")}
    clock = time.process_time if job.machine.on_host else time.perf_counter
    for rival in rivals.values():
        rival(np.random.default_rng(0).normal(0, 0.1, 16000).astype(np.float32))
    for corpus in job.given["corpora"].split(","):
        name, _, step = corpus.partition(":")
        utterances = read_corpus(DATA / "librispeech" / name, Reading())[:: int(step or 1)]
        waves = list(map(wave, utterances))
        texts: dict[str, list[str]] = {name: [] for name in rivals}
        times: dict[str, list[float]] = {name: [] for name in rivals}
        for samples in waves:
            for name, rival in rivals.items():
                start = clock()
                scores = rival(samples)
                times[name].append(clock() - start)
                texts[name].append(job.greedy(scores))
        for name, seconds in times.items():
            speed = f"{sum(map(len, waves)) / 16000 / sum(seconds):.1f}× real time"
            if name != "segscore":
                speed += f"; segscore is {ratio(seconds, times['segscore'], 2)} as fast"
            yield [f"`{corpus}`, {name}", wer([u.text for u in utterances], texts[name]), speed]


def long(job: Job) -> Rows:
    """`other`, joined and repeated. The same utterances apart show what the seams cost."""
    corpus, said, apart = job.folder / "long.flac", [], []
    heard = segscore.decode(None, job.saved("other"), **job.score_keys, lm=LM).results()
    pairs = list(zip(read_corpus(CORPORA["other"], Reading()), heard, strict=True))
    with soundfile.SoundFile(corpus, "w", 16000, 1) as joined:
        while joined.frames < float(job.given["minutes"]) * 60 * 16000:
            utterance, result = pairs[len(said) % len(pairs)]
            joined.write(wave(utterance))
            said.append(utterance.text)
            apart.append(result.text)
    corpus.with_suffix(".txt").write_text(text := " ".join(said))
    keys = {key: job.given[key] for key in ("model", "device", "precision")}
    keys |= {"corpus": corpus, "cache": job.folder / "cache"}
    for name, more in (("decode", {"lm": LM}), ("align", {})):
        done = command(name, **keys, **more, out=(out := job.folder / f"long-{name}"))
        found = json.loads((out / "results.jsonl").read_text())["text"]
        counts = f"{len(found.split())} of {len(text.split())} words"
        if name == "decode":
            counts += f", {wer([text], [found])}; apart, "
            counts += f"{len(' '.join(apart).split())} and {wer(said, apart)}"
        yield [
            f"`{name}` {job.given['minutes']} minutes as one recording",
            counts,
            f"{done.peak_mb:,.0f} MB",
        ]


if __name__ == "__main__":
    parts = {
        p.__name__: p for p in (search, exactness, boundaries, timing, confidence, network, long)
    }
    defaults = {"model": "facebook/wav2vec2-base-960h", "scores": "", "minutes": "60"}
    defaults |= {"precision": "auto", "corpora": "other,clean:8", "peers": "transformers"}
    given = options(__doc__, parts=",".join(parts), **defaults)
    torch.set_num_threads(1)
    with scratch() as folder:
        job = Job(given, folder)
        table(
            ["what", "result", "beside"],
            [r for p in given["parts"].split(",") for r in parts[p](job)],
        )
