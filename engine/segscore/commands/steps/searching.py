"""What `decode` and `align` share: a corpus searched block by block, and its records read back."""

import functools
import itertools
import json
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from segscore.commands.steps.inputs import warn_of_lone_utterances
from segscore.commands.steps.listings import counted, write_failures
from segscore.commands.steps.timings import Recording
from segscore.decoding.speakers import FeatureReader, SpeakerAdapter
from segscore.features.blocks import rounds, speaker_blocks
from segscore.features.frames import Features
from segscore.formats.collector import collector_paused
from segscore.kernels.backends import thread_count
from segscore.kernels.machine import Machine
from segscore.lexicons.lexicon import Lexicon
from segscore.models.acoustic import AcousticModel
from segscore.records.results import Result
from segscore.records.utterances import Failure, Utterance
from segscore.runtime.folders import Folder
from segscore.runtime.forks import Forks
from segscore.runtime.processes import MakeWorker
from segscore.runtime.records import Record, to_record
from segscore.runtime.runs import Metrics
from segscore.settings.runtime import Reading
from segscore.text.transcripts import tokenise

RESULTS = "results.jsonl"
_FAILURE = b'{"failure":'
_encode = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode

# At 2 ms for an utterance, so many forks keep up with a GPU. A task repays its own cost.
_MOST_WRITERS, _WRITTEN_TOGETHER = 12, 32
_MERGED_TOGETHER, _TASK_BYTES = 64, 2**20  # lines; and so many bytes of them are work for a fork

Summary = TypeVar("Summary")
Block = list[Utterance]
_Searched = tuple[Block, list[tuple[Features, Any] | Failure]]  # with what a search found


class SearchWorker:
    """The executor's worker: features, any fMLLR, the search, and a line for each utterance.

    Beside a GPU three things overlap: forks read the next round of audio, this process drives the
    device, and other forks turn the last round's paths into lines.
    """

    def __init__(
        self, model: AcousticModel, lexicon: Lexicon, adapt: bool, reading: Reading,
        cache: Path | None, machine: Machine,
    ) -> None:  # fmt: skip
        self._lexicon, self._machine = lexicon, machine
        self._reader = FeatureReader(model, machine, reading, cache)
        self._adapter = SpeakerAdapter(model, machine) if adapt else None

    def first_pass(self, items: list[Features]) -> list[np.ndarray]:
        """The segments [n, 3] of each utterance, to estimate fMLLR from."""
        raise NotImplementedError

    def search(self, items: list[Features]) -> Sequence[Any]:
        """All that needs the device. What it finds for each utterance must pickle."""
        raise NotImplementedError

    def result(self, item: Features, found: Any) -> Result | Failure:
        """The rest, which may run in a fork, where `item` has no frames."""
        return found

    def record(self, result: Result, reference: str | None) -> Record:
        return to_record(result, reference)

    def results(self, blocks: Iterable[Block]) -> Iterator[list[Result | Failure]]:
        return map(self._results, itertools.chain.from_iterable(self._rounds(blocks)))

    def __call__(self, blocks: Sequence[Block]) -> Iterator[bytes]:
        if self._machine.on_host:
            for searched in self._rounds(blocks):
                yield from self._lines(searched)
            return
        tasks = sum(map(len, blocks)) // _WRITTEN_TOGETHER
        with Forks(self._lines, min(self._machine.threads, _MOST_WRITERS), tasks) as writers:
            earlier: Iterator[list[bytes]] = iter(())
            for searched in self._rounds(blocks):
                latest = writers.start(rounds(searched, _WRITTEN_TOGETHER, lambda s: len(s[0])))
                yield from itertools.chain.from_iterable(earlier)
                earlier = latest
            yield from itertools.chain.from_iterable(earlier)

    def _rounds(self, blocks: Iterable[Block]) -> Iterator[list[_Searched]]:
        blocks, copy = itertools.tee(blocks)
        for batch in self._reader.batches(blocks):
            features = batch.features
            if self._adapter:
                features = self._adapter.adapt(batch, self.first_pass(features))
            found = zip(map(Features.without_frames, features), self.search(features), strict=True)
            yield [(next(copy), outcomes) for outcomes in batch.by_block(found)]

    def _results(self, searched: _Searched) -> list[Result | Failure]:
        with collector_paused():
            return [x if isinstance(x, Failure) else self.result(*x) for x in searched[1]]

    def _lines(self, searched: list[_Searched]) -> list[bytes]:
        return [
            block_lines(each[0], self._results(each), self._lexicon, self.record)
            for each in searched
        ]


def block_lines(
    block: Block,
    outcomes: Iterable[Result | Failure],
    lexicon: Lexicon,
    to_record: Callable[[Result, str | None], Record] = to_record,
) -> bytes:
    """A line of JSON for each utterance: the very bytes that `results.jsonl` will hold."""
    lines = []
    for utterance, outcome in zip(block, outcomes, strict=True):
        text = utterance.text
        reference = None if text is None else " ".join(tokenise(text, lexicon))
        if isinstance(outcome, Failure):
            record: Record = {"failure": outcome.reason, "reference": reference}
        else:
            record = to_record(outcome, reference)
            record |= {tier: record.pop(tier) for tier in ("phones", "units") if tier in record}
        lines.append(_encode(record) + "\n")
    return "".join(lines).encode(errors="backslashreplace")


def _parsed(line: bytes, phones: bool) -> Record:
    """Phones are most of a line and come last, so they are cheap to leave unread."""
    if not phones and not line.startswith(_FAILURE):
        line = line[: line.rindex(b',"phones":[')] + b"}"
    return json.loads(line.decode())


class Records:
    """Each utterance's line, left in the journal so that memory does not grow with the corpus."""

    def __init__(
        self, make_worker: MakeWorker, utterances: Sequence[Utterance], folder: Folder
    ) -> None:
        """Have the workers do every block that an earlier attempt has not."""
        self._utterances, self._folder = utterances, folder
        self._resumed = any(folder.work.iterdir())
        self.metrics: Metrics = {}
        if folder.config["adapt"]:
            warn_of_lone_utterances(utterances)
        blocks = speaker_blocks(utterances)
        sizes = [len(block) for block in blocks]
        journal = folder.executor().map(make_worker, blocks, sizes, "utterances")
        self._block = functools.lru_cache(1)(journal.read)  # the next line is usually beside this
        self._bytes = 0
        self._places: dict[str, tuple[int, int, int]] = {}
        for number, (block, lines) in enumerate(zip(blocks, journal, strict=True)):
            start = 0
            for utterance, line in zip(block, lines.splitlines(keepends=True), strict=True):
                self._places[utterance.id] = number, start, (start := start + len(line))
            self._bytes += start

    def write(self) -> Iterator[tuple[Utterance, Record]]:
        """Write `results.jsonl` and `failed.tsv`, yielding each record by id; then set `metrics`.

        Records lack `phones` and `units`; a failed one has only `failure` and `reference`.
        """
        return itertools.chain.from_iterable(self._write(list, 0))

    def write_in_parts(
        self, summarise: Callable[[list[tuple[Utterance, Record]]], Summary]
    ) -> Iterator[Summary]:
        """`write`, yielding a summary of each stretch of records. Many are shared among forks."""
        return self._write(summarise, self._bytes // _TASK_BYTES)

    def recordings(self, phones: bool) -> Iterator[Recording]:
        return filter(None, (self._recording(group, phones) for group in self._by_recording()))

    def each_recording(
        self, work: Callable[[Recording], Summary], phones: bool
    ) -> Iterator[Summary]:
        """`work` on each of `recordings`, in order. Many are shared among forks."""
        stretches = list(rounds(self._by_recording(), _MERGED_TOGETHER))

        def of_stretch(number: int) -> list[Summary]:
            recordings = (self._recording(group, phones) for group in stretches[number])
            return list(map(work, filter(None, recordings)))

        with self._forks(of_stretch, self._bytes // _TASK_BYTES) as forks:
            yield from itertools.chain.from_iterable(forks.map(range(len(stretches))))

    def speed(self) -> Metrics:
        """Seconds of audio for each second, unless an earlier attempt did part of the work."""
        speed = self.metrics["audio_seconds"] / (time.perf_counter() - self._folder.started)
        return {"speed": None if self._resumed else round(speed, 1)}

    def _write(self, summarise: Callable[[Any], Summary], tasks: int) -> Iterator[Summary]:
        def of_stretch(first: int) -> tuple[Summary, bytes, list[Failure], list[float]]:
            records, lines, failures, durations = [], [], [], []
            for utterance in self._utterances[first : first + _MERGED_TOGETHER]:
                record = _parsed(line := self._line(utterance), phones=False)
                records.append((utterance, record))
                if "failure" in record:
                    failures.append(Failure(utterance.id, record["failure"]))
                else:
                    lines.append(line)
                    durations.append(record["duration"])
            return summarise(records), b"".join(lines), failures, durations

        failed: list[Failure] = []
        audio, firsts = 0.0, range(0, len(self._utterances), _MERGED_TOGETHER)
        with (
            self._forks(of_stretch, tasks) as forks,
            open(self._folder.staged / RESULTS, "wb") as file,
        ):
            for summary, lines, failures, durations in forks.map(firsts):
                file.write(lines)
                failed += failures
                audio = sum(durations, audio)
                yield summary
        counts = write_failures(self._folder.staged, failed)
        self.metrics = {"utterances": len(self._places), **counts, "audio_seconds": round(audio, 3)}

    def _forks(self, work: Callable[[int], Summary], tasks: int) -> Forks[int, Summary]:
        return Forks(work, min(thread_count(self._folder.config["threads"]), _MOST_WRITERS), tasks)

    def _by_recording(self) -> Iterator[Block]:
        ordered = sorted(self._utterances, key=lambda u: (u.ctm_name[0], u.recording, u.start))
        return (list(group) for _, group in itertools.groupby(ordered, lambda u: u.recording))

    def _recording(self, utterances: Block, phones: bool) -> Recording:
        records = ((u, _parsed(self._line(u), phones)) for u in utterances)
        return [(u, record) for u, record in records if "failure" not in record]

    def _line(self, utterance: Utterance) -> bytes:
        number, start, stop = self._places[utterance.id]
        return self._block(number)[start:stop]


def speed_line(verb: str, metrics: Metrics) -> str:
    seconds, done = metrics["audio_seconds"], metrics["utterances"] - metrics["failed"]
    amount = f"{seconds / 60:.1f} min" if seconds >= 60 else f"{seconds:.1f} s"
    speed = f" at {metrics['speed']:g}x real time" if metrics["speed"] else ""
    return f"{verb} {counted(done, 'utterance')} ({amount} of audio){speed}"
