"""Work in pieces, each done once however often the job is restarted and however it is divided."""

import contextlib
import dataclasses
import heapq
import logging
import sys
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from pathlib import Path
from typing import TypeVar

from segscore.runtime.forks import Forks, fork_count
from segscore.runtime.journal import Journals
from segscore.runtime.resources import divide
from segscore.runtime.shards import Cluster, Processes, Shard, ShardError, Worker
from segscore.settings.jobs import Sharding
from segscore.settings.runtime import Runtime

logger = logging.getLogger(__name__)

Piece = TypeVar("Piece")


def compute_pieces(
    worker: Worker[Piece],
    pieces: Sequence[Piece],
    sizes: Sequence[int],
    unit: str,
    work: Path,
    runtime: Runtime,
    sharding: Sharding,
    forking: bool = False,
) -> Iterator[bytes]:
    """Do every piece that `work` has no record of, then return all pieces' bytes, in order.

    `worker(some pieces, runtime)` yields the bytes of each, which must not depend on which others
    it was given. For shards, it and the pieces are pickled. `sizes` count `unit`s; they balance
    the shards and move the progress bar. With `forking`, CPU cores may each get a fork of this
    process; the worker should then keep what it builds for a runtime.
    """
    journals = Journals(work)
    done = sum(sizes[piece] for piece in journals.scan())
    todo = [piece for piece in range(len(pieces)) if piece not in journals]

    def shard(numbers: Sequence[int]) -> Shard:
        return Shard(worker, {n: pieces[n] for n in numbers if n not in journals}, work)

    def finished() -> Generator[int, None, None]:
        if sharding.shards > 1 or sharding.cluster != "local":
            shares = _balance(todo, sizes, sharding.shards)
            cluster = _open_cluster(sharding, runtime, len(shares), work)
            yield from _supervise(shard, shares, journals, cluster, sharding.retries)
        elif forking and (forks := fork_count(runtime, len(todo), sum(sizes) - done)) > 1:
            # One piece here first, so that the forks inherit a built graph and loaded kernels.
            single = dataclasses.replace(runtime, threads=1)
            todo.remove(first := min(todo, key=sizes.__getitem__))
            yield from shard([first]).run(single)
            journals.scan()
            cluster = Forks(single, forks, sizes)
            yield from _supervise(shard, [todo], journals, cluster, sharding.retries)
        else:
            yield from shard(todo).run(runtime)
            journals.scan()

    with (
        _progress(sum(sizes), done, unit, runtime.progress) as advance,
        contextlib.closing(finished()) as numbers,
    ):
        for piece in numbers if todo else ():
            advance(sizes[piece])
    return map(journals.read, range(len(pieces)))


def _open_cluster(sharding: Sharding, runtime: Runtime, shards: int, work: Path) -> Cluster:
    if sharding.cluster == "slurm":
        from segscore.runtime.slurm import Slurm  # it needs an extra

        return Slurm(sharding.sbatch, runtime, work)
    return Processes(divide(runtime, shards))


def _balance(todo: Sequence[int], sizes: Sequence[int], shards: int) -> list[list[int]]:
    """Largest piece first, to the shard that has least."""
    shares: list[list[int]] = [[] for _ in range(min(shards, len(todo)))]
    loads = [(0, index) for index in range(len(shares))]
    for piece in sorted(todo, key=lambda piece: -sizes[piece]):
        load, index = loads[0]
        shares[index].append(piece)
        heapq.heapreplace(loads, (load + max(1, sizes[piece]), index))
    return [sorted(share) for share in shares]


def _supervise(
    shard: Callable[[Sequence[int]], Shard],
    shares: list[list[int]],
    journals: Journals,
    cluster: Cluster,
    retries: int,
) -> Iterator[int]:
    """Yield pieces as they finish. The journals, not an exit status, say if a shard was lost."""
    losses = [0] * len(shares)
    unfinished = set(range(len(shares)))
    with contextlib.closing(cluster):
        cluster.submit({index: shard(share) for index, share in enumerate(shares)})
        while unfinished:
            time.sleep(cluster.poll_seconds)
            ended = cluster.ended()
            yield from journals.scan()
            for index, how in ended.items():
                rest = shard(shares[index])
                if not rest.pieces:
                    unfinished.remove(index)
                    continue
                losses[index] += 1
                name = f"shard {index + 1} of {len(shares)}"
                if losses[index] > retries:
                    raise ShardError(f"{name} was lost {losses[index]} times (last: {how})")
                logger.warning("%s was lost (%s); running the rest of it again", name, how)
                cluster.submit({index: rest})


@contextlib.contextmanager
def _progress(total: int, done: int, unit: str, wanted: bool) -> Iterator[Callable[[int], object]]:
    if not (wanted and sys.stderr.isatty()):
        yield lambda size: None
        return
    from tqdm import tqdm

    with tqdm(total=total, initial=done, unit=f" {unit}", leave=False) as bar:
        yield bar.update
