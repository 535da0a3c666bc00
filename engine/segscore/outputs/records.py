"""A corpus searched block by block into a journal, and its records read back from there."""

import functools
import itertools
import json
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

from segscore.decoding.pipeline import Block, Pipeline, SearchedBlock
from segscore.errors import format_count
from segscore.features.blocks import rounds, speaker_blocks
from segscore.kernels.backends import thread_count
from segscore.outputs.listings import write_failures
from segscore.outputs.timings import Recording
from segscore.recognition.pieces import Division, list_pieces
from segscore.records.results import WordLattice
from segscore.records.serialising import Record, to_lattice
from segscore.records.utterances import Failure, Utterance
from segscore.runtime.folders import Folder
from segscore.runtime.pools import Pool, open_pool
from segscore.runtime.runs import Metrics
from segscore.settings.runtime import Runtime

RESULTS = "results.jsonl"
_FAILURE = b'{"failure":'
_LATTICE = b',"lattice":{"times":['  # it ends a line of the journal, and is not in the results
_encode = json.JSONEncoder(ensure_ascii=False, separators=(",", ":")).encode

_MOST_WRITERS = 12  # at 2 ms for an utterance, so many forks keep up with a GPU
_WRITTEN_TOGETHER = 32  # utterances; a task of so many repays its own cost
_MERGED_TOGETHER = 64  # lines
_TASK_BYTES = 2**20  # so many bytes of lines are work for a fork

Summary = TypeVar("Summary")


class _Stretch(NamedTuple):
    """Some consecutive lines of the results, and what is known of them."""

    summary: Any
    lines: list[bytes]
    durations: list[float]
    failed: list[Failure]
    damaged: list[Failure]


class LineWorker:
    """The executor's worker: for each block, the very lines that `results.jsonl` will hold.

    Beside a GPU three things overlap: forks read the next round of audio, this process drives the
    device, and other forks turn the last round's paths into lines.
    """

    def __init__(self, make_pipeline: Callable[[Runtime], Pipeline], runtime: Runtime) -> None:
        self._pipeline = make_pipeline(runtime)

    def __call__(self, blocks: Sequence[Block]) -> Iterator[bytes]:
        machine = self._pipeline.machine
        if machine.on_host:
            for searched in self._pipeline.search_rounds(blocks):
                yield from self._encode_blocks(searched)
            return
        tasks = sum(map(len, blocks)) // _WRITTEN_TOGETHER
        with open_pool(self._encode_blocks, min(machine.threads, _MOST_WRITERS), tasks) as writers:
            earlier: Iterator[list[bytes]] = iter(())
            for searched in self._pipeline.search_rounds(blocks):
                shares = rounds(searched, _WRITTEN_TOGETHER, lambda block: len(block.utterances))
                latest = writers.start(shares)
                yield from itertools.chain.from_iterable(earlier)
                earlier = latest
            yield from itertools.chain.from_iterable(earlier)

    def _encode_blocks(self, searched: list[SearchedBlock]) -> list[bytes]:
        return [b"".join(map(_encode_line, self._pipeline.make_records(each))) for each in searched]


def _encode_line(record: Record) -> bytes:
    record |= {name: record.pop(name) for name in ("phones", "units", "lattice") if name in record}
    return (_encode(record) + "\n").encode(errors="backslashreplace")


def _drop_lattice(line: bytes) -> bytes:
    at = line.rfind(_LATTICE)
    return line if at < 0 else line[:at] + b"}\n"


def _parse_line(line: bytes, phones: bool) -> Record:
    """Phones are most of a line and come last, so they are cheap to leave unread."""
    if not phones and not line.startswith(_FAILURE):
        line = line[: line.rindex(b',"phones":[')] + b"}"
    return json.loads(line.decode())


class Records:
    """Each utterance's line, left in the journal so that memory does not grow with the corpus."""

    def __init__(
        self,
        make_pipeline: Callable[[Runtime], Pipeline],
        utterances: Sequence[Utterance],
        folder: Folder,
        divisions: dict[str, Division] | None = None,
    ) -> None:
        """Have the workers do every block that an earlier attempt has not.

        An utterance in `divisions` is searched as its pieces, whose lines are joined when read.
        """
        self._divisions = divisions or {}
        self._utterances, self._folder = utterances, folder
        self._resumed = any(folder.work.iterdir())
        self.metrics: Metrics = {}
        blocks = speaker_blocks(list_pieces(utterances, self._divisions))
        sizes = [len(block) for block in blocks]
        make_worker = functools.partial(LineWorker, make_pipeline)
        journal = folder.executor().map(make_worker, blocks, sizes, "utterances")
        self._block = functools.lru_cache(1)(journal.read)  # the next line is usually beside this
        self._bytes = 0
        self._places: dict[str, tuple[int, int, int]] = {}
        for number, (block, lines) in enumerate(zip(blocks, journal, strict=True)):
            start = 0
            for utterance, line in zip(block, lines.splitlines(keepends=True), strict=True):
                self._places[utterance.id] = number, start, start + len(line)
                start += len(line)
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

    def read_lattices(self) -> Iterator[tuple[str, WordLattice]]:
        """Yield the id and the lattice of each utterance that did not fail."""
        for utterance in self._utterances:
            if lattice := json.loads(self._read_line(utterance)).get("lattice"):
                yield utterance.id, to_lattice(lattice)

    def read_recordings(self, phones: bool) -> Iterator[Recording]:
        return filter(
            None, (self._read_recording(group, phones) for group in self._group_by_recording())
        )

    def map_recordings(
        self, work: Callable[[Recording], Summary], phones: bool
    ) -> Iterator[Summary]:
        """`work` on each of `read_recordings`, in order. Many are shared among forks."""
        stretches = list(rounds(self._group_by_recording(), _MERGED_TOGETHER))

        def do_stretch(number: int) -> list[Summary]:
            recordings = (self._read_recording(group, phones) for group in stretches[number])
            return list(map(work, filter(None, recordings)))

        with self._open_pool(do_stretch, self._bytes // _TASK_BYTES) as pool:
            yield from itertools.chain.from_iterable(pool.map(range(len(stretches))))

    def measure_speed(self) -> Metrics:
        """Seconds of audio for each second, unless an earlier attempt did part of the work."""
        speed = self.metrics["audio_seconds"] / (time.perf_counter() - self._folder.started)
        return {"speed": None if self._resumed else round(speed, 1)}

    def _write(self, summarise: Callable[[Any], Summary], tasks: int) -> Iterator[Summary]:
        failed: list[Failure] = []
        damaged: list[Failure] = []
        seconds = 0.0
        with (
            self._open_pool(functools.partial(self._read_stretch, summarise), tasks) as pool,
            open(self._folder.staged / RESULTS, "wb") as file,
        ):
            for stretch in pool.map(range(0, len(self._utterances), _MERGED_TOGETHER)):
                file.writelines(stretch.lines)
                failed += stretch.failed
                damaged += stretch.damaged
                seconds = sum(stretch.durations, seconds)
                yield stretch.summary
        self.metrics = {
            "utterances": len(self._utterances),
            **write_failures(self._folder.staged, failed, damaged),
            "audio_seconds": round(seconds, 3),
        }

    def _read_stretch(self, summarise: Callable[[Any], Any], first: int) -> _Stretch:
        records, stretch = [], _Stretch(None, [], [], [], [])
        for utterance in self._utterances[first : first + _MERGED_TOGETHER]:
            line = _drop_lattice(self._read_line(utterance))
            record = _parse_line(line, phones=False)
            records.append((utterance, record))
            if "failure" in record:
                stretch.failed.append(Failure(utterance.id, record["failure"]))
                continue
            stretch.lines.append(line)
            stretch.durations.append(record["duration"])
            if "damage" in record:
                stretch.damaged.append(Failure(utterance.id, record["damage"]))
        return stretch._replace(summary=summarise(records))

    def _open_pool(self, work: Callable[[int], Summary], tasks: int) -> Pool:
        return open_pool(
            work, min(thread_count(self._folder.executor().runtime.threads), _MOST_WRITERS), tasks
        )

    def _group_by_recording(self) -> Iterator[Block]:
        ordered = sorted(self._utterances, key=lambda u: (u.ctm_name[0], u.recording, u.start))
        return (list(group) for _, group in itertools.groupby(ordered, lambda u: u.recording))

    def _read_recording(self, utterances: Block, phones: bool) -> Recording:
        records = ((u, _parse_line(self._read_line(u), phones)) for u in utterances)
        return [(u, record) for u, record in records if "failure" not in record]

    def _read_line(self, utterance: Utterance) -> bytes:
        if division := self._divisions.get(utterance.id):
            parts = [json.loads(self._read_line(piece)) for piece in division.pieces]
            return _encode_line(division.join(parts))
        number, start, stop = self._places[utterance.id]
        return self._block(number)[start:stop]


def describe_speed(verb: str, metrics: Metrics) -> str:
    seconds, done = metrics["audio_seconds"], metrics["utterances"] - metrics["failed"]
    amount = f"{seconds / 60:.1f} min" if seconds >= 60 else f"{seconds:.1f} s"
    speed = f" at {metrics['speed']:g}x real time" if metrics["speed"] else ""
    return f"{verb} {format_count(done, 'utterance')} ({amount} of audio){speed}"
