"""A lexicon as arrays, from which it is made again several times as fast as from its file."""

import itertools
from typing import TypeVar

import numpy as np

from segscore.formats.collector import pause_collector
from segscore.formats.store import Arrays, pack_json, unpack_json
from segscore.lexicons.lexicon import Lexicon, Pronunciation

Item = TypeVar("Item")


def pack_lexicon(lexicon: Lexicon) -> Arrays:
    variants = list(itertools.chain.from_iterable(lexicon.entries.values()))
    numbers = {phone: number for number, phone in enumerate(lexicon.phones)}
    return {
        "names": pack_json([list(lexicon.entries), lexicon.phones, lexicon.digest]),
        "phones": np.array([numbers[p] for each in variants for p in each.phones], np.int32),
        "weights": np.array([each.weight for each in variants]),
        "phone_edges": np.cumsum([0, *(len(each.phones) for each in variants)]),
        "variant_edges": np.cumsum([0, *map(len, lexicon.entries.values())]),
    }


@pause_collector()
def unpack_lexicon(arrays: Arrays) -> Lexicon:
    words, names, digest = unpack_json(arrays["names"])
    phones = _divide(
        tuple(np.array(names, object)[arrays["phones"]].tolist()), arrays["phone_edges"]
    )
    pairs = zip(phones, arrays["weights"].tolist(), strict=True)
    variants = tuple(map(tuple.__new__, itertools.repeat(Pronunciation), pairs))
    lexicon = Lexicon(dict(zip(words, _divide(variants, arrays["variant_edges"]), strict=True)))
    vars(lexicon).update(phones=tuple(names), digest=digest)  # as its cached properties keep them
    return lexicon


def _divide(items: tuple[Item, ...], edges: np.ndarray) -> list[tuple[Item, ...]]:
    bounds = edges.tolist()
    return list(map(items.__getitem__, map(slice, bounds, bounds[1:])))
