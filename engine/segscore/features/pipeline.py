"""Turns blocks of utterances into normalised features, a round of blocks at a time."""

import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import fields, replace

import numpy as np

from segscore.audio.reading import read_sample_rate
from segscore.errors import InputError
from segscore.features.blocks import rounds, spread
from segscore.features.cmvn import estimate_cmvn
from segscore.features.extraction import Extractor
from segscore.features.frames import Features
from segscore.features.front_ends import FrontEnd, make_front_end
from segscore.features.network_projection import NetworkProjection
from segscore.features.projection import Projection, Upload
from segscore.formats.matrices import read_features
from segscore.kernels.machine import Machine
from segscore.records.utterances import Failure, Utterance
from segscore.settings.features import FeatureSettings
from segscore.settings.runtime import Reading

Block = list[Features | Failure]
_MEL_BINS = 23
_SAMPLED = 50  # utterances that are read to learn what a corpus is
_CORE_ROUND = 128  # utterances in a round, for each core
_GPU_ROUND = 512


def choose_rate(commonest: int) -> int:
    """Choose the sample rate of a new model, from that of most of its corpus."""
    return max(min(commonest, 16000), 2000)


def resolve_front_end(
    settings: FeatureSettings, utterances: Sequence[Utterance], reading: Reading
) -> FrontEnd:
    """Make the front end, with every default filled in from what most of the corpus is.

    For ready-made features, `sample_rate` stays None and `cepstra` is their number of columns.
    """
    front = FeatureSettings(**{f.name: getattr(settings, f.name) for f in fields(FeatureSettings)})
    bins = front.mel_bins or _MEL_BINS
    front = replace(front, mel_bins=bins)
    ready_made, size = _find_commonest_kind(utterances, reading)
    deltas = front.deltas
    if deltas is None:
        deltas = 0 if ready_made and size > 24 else 2  # a wide vector has its own context
    if ready_made:
        return make_front_end(replace(front, sample_rate=None, cepstra=size, deltas=deltas))
    cepstra = front.cepstra or min(12 if front.features == "lpcc" else 13, bins)
    if front.features == "mfcc" and cepstra > bins:
        raise InputError(f"cepstra={cepstra} cannot be more than mel_bins={bins}")
    rate = front.sample_rate or choose_rate(size)
    return make_front_end(replace(front, sample_rate=rate, cepstra=cepstra, deltas=deltas))


def _find_commonest_kind(utterances: Sequence[Utterance], reading: Reading) -> tuple[bool, int]:
    """Tell whether most of a sample is ready-made features, and give its width or sample rate."""
    kinds: Counter[tuple[bool, int]] = Counter()
    problems = []
    for each in itertools.chain(spread(utterances, _SAMPLED), utterances):
        try:
            size = (
                read_features(each).shape[1]
                if each.has_features
                else read_sample_rate(each, reading)
            )
            kinds[each.has_features, size] += 1
        except InputError as error:
            problems.append(f"{each.id}: {error}")
        if kinds.total() == min(_SAMPLED, len(utterances)):
            break
    if not kinds:
        cause = f"no utterance can be read. {problems[0]}" if problems else "no utterances"
        raise InputError(cause)
    return kinds.most_common(1)[0][0]


def feature_rounds(
    blocks: Iterable[list[Utterance]],
    extractor: Extractor,
    prior: np.ndarray,
    projection: Projection | NetworkProjection | None,
    machine: Machine,
) -> Iterator[list[Block]]:
    """Yield the features of a round of whole blocks at a time, in order.

    Args:
        blocks: Utterances, in blocks that each share their means and variances (CMVN).
        extractor: Reads the audio and makes raw frames.
        prior: Statistics that steady the CMVN of a block with little speech.
        projection: What follows CMVN. Without it, frames stay as the front end gives them.
        machine: Where to compute.
    """
    front = extractor.front
    projection = projection and projection.to(machine.device)

    def normalise(block: Block) -> Block:
        if projection is None:
            moved = Upload(machine.device)
            return [replace(x, projection=moved) if isinstance(x, Features) else x for x in block]
        good = [item for item in block if isinstance(item, Features)]
        done: dict[Features, Features] = {}
        singly = front.settings.normalise == "utterance"
        for group in filter(None, [[item] for item in good] if singly else [good]):
            cmvn = estimate_cmvn(group, prior, front)
            own = projection.after(cmvn)
            done |= {item: replace(item, cmvn=cmvn, projection=own) for item in group}
        return [done[item] if isinstance(item, Features) else item for item in block]

    size = _CORE_ROUND * machine.threads if machine.on_host else _GPU_ROUND
    mine, read = itertools.tee(rounds(blocks, max(size, machine.runtime.batch_size)))
    found = extractor.rounds(list(itertools.chain(*gathered)) for gathered in read)
    for done, gathered in zip(map(iter, found), mine, strict=True):
        yield [normalise(list(itertools.islice(done, len(block)))) for block in gathered]
