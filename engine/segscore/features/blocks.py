"""The pieces of a corpus that are normalised and adapted together."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from segscore.records.utterances import Utterance

_BLOCK = 256


def speaker_blocks(utterances: Iterable[Utterance]) -> list[list[Utterance]]:
    """One block for each speaker; a speaker of over 256 utterances is cut into equal blocks.

    An utterance without a speaker is a block by itself. A result depends on its block alone, so a
    job can stream, resume and be sharded by blocks.
    """
    speakers = defaultdict(list)
    for utterance in sorted(utterances, key=lambda u: u.id):
        speakers[utterance.speaker or (utterance.id,)].append(utterance)
    blocks = []
    for said in speakers.values():
        count = -(-len(said) // _BLOCK)
        blocks += [
            said[i * len(said) // count : (i + 1) * len(said) // count] for i in range(count)
        ]
    return blocks


def rounds(
    items: Iterable[Any], size: float, size_of: Callable[[Any], int] = len
) -> Iterator[list]:
    """Consecutive items, gathered until their sizes sum to `size`: by default, blocks' lengths."""
    gathered, count = [], 0
    for item in items:
        gathered.append(item)
        if (count := count + size_of(item)) >= size:
            yield gathered
            gathered, count = [], 0
    if gathered:
        yield gathered


def spread(items: Sequence, count: int) -> list:
    """At most `count` items, evenly spaced."""
    count = min(count, len(items))
    return [items[i * len(items) // count] for i in range(count)]
