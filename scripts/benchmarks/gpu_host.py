"""The host's part in a job on a GPU: its serial work in decoding, and its share of training.

`gpu.py` calls it. `host_clock.py` says how the device's work is left out.
"""

import collections
import contextlib
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any
from unittest import mock

import soundfile
from harness import DATA, scratch, table
from host_clock import HostClock, host_clock
from segscore.formats.corpus import read_corpus
from segscore.formats.utterances import Utterance

import segscore
from segscore.commands.decode import DecodeWorker
from segscore.commands.steps import inputs
from segscore.commands.steps.searching import Records
from segscore.decoding.decoder import Decoder
from segscore.features.blocks import spread
from segscore.features.extraction import Extractor
from segscore.formats import audio
from segscore.kernels.machine import Machine
from segscore.kernels.semi_markov import device_graph
from segscore.runtime.pools import Pool
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.training import Training
from segscore.training.recipe import train_model
from segscore.training.trainer import Trainer

LIBRISPEECH, CMUDICT = DATA / "librispeech", DATA / "cmudict/cmudict.dict"
_START, _COPYING, _HASHING = "start-up", "copying samples to pinned memory", "hashing the files"
# Each stage of decoding, and the functions that it is spent in.
_STAGES = [
    ("listing the corpus", segscore.commands.decode, "read_corpus"),
    ("listing the corpus", inputs, "corpus_digest"),
    ("issuing features", Extractor, "_on_device"),
    ("issuing the network and the search; taking paths", Decoder, "search"),
    ("CMVN; talking to the forks; the journal", Records, "__init__"),
    (_COPYING, Machine, "map"),
    (_START, DecodeWorker, "__init__"),
    (_START, device_graph, "_ngrams"),
    (_START, Pool, "__init__"),
    (_START, Pool, "__exit__"),
]


class Stages:
    """The seconds of each stage, by the clock `seconds`. The innermost stage has them."""

    def __init__(self, seconds: Callable[[], float], first: str) -> None:
        self.spent: dict[str, float] = collections.defaultdict(float)
        self._seconds, self._inside, self._last = seconds, [first], seconds()

    def go_on_to(self, stage: str) -> None:
        self._note()
        self._inside[0] = stage

    def timing(self, stage: str, function: Any) -> Any:
        def timed(*args: Any, **named: Any) -> Any:
            self._note()
            self._inside.append(stage)
            try:
                return function(*args, **named)
            finally:
                self._note()
                self._inside.pop()

        return timed

    def _note(self) -> None:
        now = self._seconds()
        self.spent[self._inside[-1]] += now - self._last
        self._last = now


def repeated_corpus(folder: Path, utterances: int, recordings: int = 12) -> Path:
    """A few of `dev`'s recordings as FLAC, listed again and again under speakers of 64."""
    folder.mkdir()
    few = spread(read_corpus(LIBRISPEECH / "dev", Reading()), recordings)
    for number, each in enumerate(few):
        soundfile.write(folder / f"{number}.flac", *audio.read_audio(each, Reading()))
    columns = {
        "wav.scp": lambda i: f"{i % recordings}.flac",
        "text": lambda i: few[i % recordings].text,
        "utt2spk": lambda i: f"speaker{i // 64:03}",
    }
    for name, column in columns.items():
        (folder / name).write_text("".join(f"u{i:05} {column(i)}\n" for i in range(utterances)))
    return folder


@contextlib.contextmanager
def decoding_stages(clock: HostClock) -> Iterator[dict[str, float]]:
    stages, digest, write = Stages(clock.seconds, _START), audio._file_digest, Records._write
    hashing = []

    def hashed(file: Any) -> str:  # in other threads, so it times itself
        start = time.thread_time()
        found = digest(file)
        hashing.append(time.thread_time() - start)
        return found

    def merged(*args: Any) -> Any:
        stages.go_on_to("merging")
        return write(*args)

    with contextlib.ExitStack() as stack:
        patches = [
            (owner, name, stages.timing(s, getattr(owner, name))) for s, owner, name in _STAGES
        ]
        for patch in (*patches, (audio, "_file_digest", hashed), (Records, "_write", merged)):
            stack.enter_context(mock.patch.object(*patch))
        yield stages.spent
        stages.go_on_to("")
    stages.spent["listing the corpus"] -= sum(hashing)
    stages.spent[_HASHING] = sum(hashing)


def decoding(given: dict[str, str]) -> bool:
    """The CPU time of the process that drives the GPU. Its forks' is not serial."""
    model, utterances = given["model"], int(given["utterances"])
    keys = {"lm": LIBRISPEECH / "novels.arpa.gz", "device": "cuda:0", "threads": 2}
    with scratch() as folder, host_clock(repeated=True) as (clock, _):
        segscore.decode(model, repeated_corpus(folder / "few", 12), **keys)  # kernels are loaded
        corpus = repeated_corpus(folder / "many", utterances)
        with decoding_stages(clock) as spent:
            metrics = segscore.decode(model, corpus, out=folder / "out", **keys).metrics
    micro = {stage: 1e6 * seconds / metrics["audio_seconds"] for stage, seconds in spent.items()}
    del micro[_START]
    threaded = {stage: micro.pop(stage) for stage in (_COPYING, _HASHING)}
    serial = sum(micro.values())
    rows = [[stage, f"{each:.1f}"] for stage, each in micro.items()]
    rows.append([f"**serial, which allows {1e6 / serial:,.0f}× real time**", f"**{serial:.1f}**"])
    rows += [[f"on all cores, without Python's lock: {s}", f"{x:.1f}"] for s, x in threaded.items()]
    what = f"decoding {metrics['audio_seconds'] / 3600:.1f} hours, at {metrics['wer']:.1%} WER"
    table([what, "host µs for a second of speech"], rows)
    return not metrics["failed"]


def training_sample(speakers: int, each: int) -> list[Utterance]:
    said = collections.defaultdict(list)
    for utterance in read_corpus(LIBRISPEECH / "train", Reading()):
        said[utterance.speaker].append(utterance)
    return [utterance for own in list(said.values())[:speakers] for utterance in own[:each]]


def training_stages(
    utterances: list[Utterance], lexicon: Any, settings: Training, device: str, seconds: Any
) -> tuple[dict[str, float], dict[str, Any]]:
    """What each stage takes on one thread, by the clock `seconds`; and the model's metrics."""
    stages = Stages(seconds, "features")

    def note(trainer: Trainer, name: str, value: Any) -> None:
        if name == "stage":
            stages.go_on_to(value)
        object.__setattr__(trainer, name, value)

    with scratch() as work, mock.patch.object(Trainer, "__setattr__", note, create=True):
        runtime = Runtime(device=device, threads=1)
        trained = train_model(utterances, lexicon, settings, runtime, Reading(), work)
        stages.go_on_to("")
    return stages.spent, trained.metrics


def training(given: dict[str, str]) -> bool:
    """The CPU's training, and then what is left for the host beside a GPU."""
    # The recipe that the whole of `librispeech/train` gets by default. An utterance is about 13 s.
    utterances = training_sample(6, round(float(given["minutes"]) * 60 / 13 / 6))
    words, settings = segscore.read_lexicon(CMUDICT), Training(segments=3, perturb=0)
    demo = Path(segscore.__file__).parent / "bundled/demo"
    few = read_corpus(demo / "train", Reading())[::8], segscore.read_lexicon(demo / "lexicon.txt")
    training_stages(*few, settings, "cpu", time.process_time)  # kernels are loaded
    alone, expected = training_stages(utterances, words, settings, "cpu", time.process_time)
    with host_clock() as (clock, _):
        left, found = training_stages(utterances, words, settings, "cuda:0", clock.seconds)
    for spent in (alone, left):
        spent["**all**"] = sum(spent.values())
    rows = [
        [stage, f"{seconds:.1f}", f"{left[stage]:.1f}", f"{1 - left[stage] / seconds:.0%}"]
        for stage, seconds in alone.items()
        if seconds > 0.005 * alone["**all**"]
    ]
    rows.append(["log likelihood", expected["log_likelihood"], found["log_likelihood"], ""])
    what = f"training on {expected['audio_seconds'] / 60:.0f} minutes"
    table([what, "CPU alone, s", "host beside a GPU, s", "moved"], rows)
    return math.isclose(expected["log_likelihood"], found["log_likelihood"], rel_tol=0.05)
