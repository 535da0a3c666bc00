"""From a pretrained encoder to a front end: which hidden layer, and the LDA that reduces it.

Monophones on MFCC align some of the speech first. Their phones are the classes of LDA, so the
boundaries come from the sound, and owe nothing to a network that may hear a phone early or late.
"""

import dataclasses
import logging
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from tqdm import tqdm

from segscore.errors import InputError
from segscore.features.blocks import spread
from segscore.features.encoders import EncoderFrontEnd, encoder_front_end, likely_layers
from segscore.features.extraction import Extractor
from segscore.features.frames import Features
from segscore.features.pretrained import Pretrained, open_pretrained
from segscore.formats.lexicon import Lexicon
from segscore.formats.utterances import Seconds, Utterance
from segscore.kernels.machine import Machine
from segscore.kernels.segment_scores.aligned import DURATION, START, UNIT
from segscore.models.context import SILENCE
from segscore.settings.features import FeatureSettings
from segscore.settings.runtime import Reading
from segscore.settings.training import Training
from segscore.training.alignments import PHONE
from segscore.training.checkpoints import digest
from segscore.training.monophones import train_monophones
from segscore.training.trainer import Trainer

_MOST_ALIGNED = 1000  # utterances
_CHOOSING_SECONDS = 600
_HELD_OUT = 4  # one in so many speakers, or utterances if there are fewer speakers
_PARTS = 3  # classes in each phone
_FEATURES = 64
_RIDGE = 0.05  # of each feature's variance: a layer is wide, and its frames may be few
_CHUNK = 3000  # frames of a long recording at a time

_log = logging.getLogger(__name__)


class _Aligned(NamedTuple):
    utterance: Utterance
    spans: np.ndarray  # [n, 3] phone, start and end in seconds, in order. Silence is phone -1.

    @property
    def seconds(self) -> Seconds:
        return float(self.spans[-1, 2])


def fit_encoder(
    utterances: Sequence[Utterance], lexicon: Lexicon, settings: Training, machine: Machine,
    reading: Reading, work: Path, cache: Path | None,
) -> tuple[EncoderFrontEnd, dict[str, Any]]:  # fmt: skip
    """The front end of `settings.encoder`, and the metrics of how its layer was chosen."""
    assert settings.encoder
    network = open_pretrained(settings.encoder, encoder=True)
    layers = likely_layers(network) if settings.layer is None else (settings.layer,)
    encoder_front_end(network, layers, settings).framer(machine, 1)  # which refuses a wrong layer
    told = spread([each for each in utterances if each.text is not None], _MOST_ALIGNED)
    trainer = Trainer(told, lexicon, FeatureSettings(), machine, reading, work / "mfcc", cache)
    heard = Lexicon({w: v for w, v in lexicon.entries.items() if w in trainer.words})
    speech = _aligned(trainer, heard, settings)
    hearing = _Hearing(network, len(heard.phones), machine, reading, cache, work / "hidden")

    def kept(name: str, compute: Callable[[], np.ndarray]) -> np.ndarray:
        name += digest(network.digest, layers, trainer.key, [each.spans for each in speech])
        if trainer.checkpoints.find(name) is None:
            trainer.checkpoints.write(name, {"array": compute()})
        return trainer.checkpoints.read(name)["array"]

    layer, notes = layers[0], {}
    if len(layers) > 1:
        share = _CHOOSING_SECONDS / sum(each.seconds for each in speech)
        some = spread(speech, max(round(share * len(speech)), _HELD_OUT))
        errors = kept("errors-", lambda: hearing.errors(some, layers))
        layer = layers[errors.argmin()]
        notes["layer_errors"] = dict(zip(map(str, layers), errors.round(4).tolist(), strict=True))
        _log.info("of the encoder's layers, %d tells held-out phones apart best", layer)
    lda = kept("lda-", lambda: hearing.scatters(speech, [layer])[0].lda()[0].numpy())
    front = encoder_front_end(network, [layer], settings, lda)
    return dataclasses.replace(front, scratch=hearing.scratch), {"layer": layer, **notes}


def _aligned(trainer: Trainer, heard: Lexicon, settings: Training) -> list[_Aligned]:
    if not heard.entries:
        raise InputError("the transcripts cannot be used: the lexicon has none of their words")
    plain = Training(rounds=settings.rounds, seed=settings.seed)
    _, alignment = train_monophones(trainer, heard, heard.phones, plain, sources=False)
    step, speech = trainer.front_end.frame_shift, []
    lead = (trainer.front_end.frame_length - step) / 2
    for number in alignment.batches:
        batch, labels = alignment.batch(number), alignment.labels(number)
        pauses = labels.segments[labels.segments[:, UNIT] == SILENCE]
        pauses[:, PHONE] = -1
        rows = np.concatenate([pauses, labels.phones[:, :3]])
        rows = rows[rows[:, START].argsort()]
        for place, (first, end) in zip(batch.utterances, batch.spans, strict=True):
            own = rows[slice(*np.searchsorted(rows[:, START], [first, end]))]
            if (own[:, PHONE] >= 0).any():
                starts = lead + step * (own[:, START] - first)
                spans = np.stack([own[:, PHONE], starts, starts + step * own[:, DURATION]], 1)
                speech.append(_Aligned(trainer.utterances[place], spans))
    if not speech:
        raise trainer.nothing_aligned(alignment)
    return speech


def _classes(spans: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The class at each time: 0 in silence, then the parts of each phone; -1 in an unknown word."""
    phone, start, end = spans[(np.searchsorted(spans[:, 1], times, "right") - 1).clip(0)].T
    part = np.floor(_PARTS * (times - start) / (end - start))
    classes = np.where(phone < 0, 0, 1 + _PARTS * phone + part)
    return np.where((start <= times) & (part < _PARTS), classes, -1).astype(np.int64)


def _split(speech: Sequence[_Aligned]) -> tuple[Sequence[_Aligned], Sequence[_Aligned]]:
    """Speech to fit, and speech to judge by. A single utterance has to serve as both."""
    owners = [each.utterance.speaker or each.utterance.id for each in speech]
    if len(set(owners)) < _HELD_OUT:
        owners = [each.utterance.id for each in speech]
    held = set(sorted(set(owners))[::_HELD_OUT])
    fitting = [each for each, owner in zip(speech, owners, strict=True) if owner not in held]
    held_out = [each for each, owner in zip(speech, owners, strict=True) if owner in held]
    return fitting or held_out, held_out


class _Scatter:
    """What LDA needs of one layer."""

    def __init__(self, classes: int, width: int) -> None:
        self.counts = torch.zeros(classes, dtype=torch.float64)
        self.sums = torch.zeros(classes, width, dtype=torch.float64)
        self.products = torch.zeros(width, width, dtype=torch.float64)
        self._centre: Tensor | None = None  # some features are far from 0, and hardly vary

    def add(self, frames: Tensor, classes: Tensor) -> None:
        self._centre = frames.mean(0) if self._centre is None else self._centre
        frames = frames - self._centre
        self.counts += classes.bincount(minlength=len(self.counts))
        self.sums.index_add_(0, classes, frames.double())
        self.products += frames.T @ frames

    def lda(self) -> tuple[Tensor, Tensor]:
        """The map [H+1, F] under which each class has unit variance, and their means [C, F]."""
        assert self._centre is not None
        total, means = self.counts.sum(), self.sums / self.counts.clamp(min=1)[:, None]
        within, mean = (self.products - means.T @ self.sums) / total, self.sums.sum(0) / total
        spreads = within.diagonal()
        within = within + torch.diag(_RIDGE * spreads + 1e-6 * spreads.mean() + 1e-12)
        whiten = torch.linalg.inv(torch.linalg.cholesky(within)).T
        between = (self.counts / total).sqrt()[:, None] * (means - mean) @ whiten
        size = max(min(_FEATURES, int((self.counts > 0).sum()) - 1), 1)
        linear = whiten @ torch.linalg.svd(between, full_matrices=False).Vh[:size].T
        affine = torch.cat([linear, -(mean + self._centre)[None] @ linear])
        return affine.float(), ((means - mean) @ linear).float()


@dataclasses.dataclass
class _Hearing:
    """Aligned speech through the encoder."""

    network: Pretrained
    phones: int
    machine: Machine
    reading: Reading
    cache: Path | None
    scratch: Path

    def frames(
        self, speech: Sequence[_Aligned], layers: Sequence[int]
    ) -> Iterator[tuple[Sequence[Tensor], Tensor]]:
        """Runs of frames [n, H] in each of `layers`, and each frame's class. Silence is class 0."""
        front = encoder_front_end(self.network, layers, FeatureSettings())
        front.scratch, step = self.scratch, self.machine.threads if self.machine.on_host else 16
        extractor = Extractor(front, self.machine, self.reading, self.cache)
        extractor.warns, hidden = False, None if self.machine.runtime.progress else True
        for first in tqdm(range(0, len(speech), step), "encoder", leave=False, disable=hidden):
            some = speech[first : first + step]
            found = extractor.finish(extractor.start([each.utterance for each in some]))
            for (_, spans), item in zip(some, found, strict=True):
                if not isinstance(item, Features):  # training will list it
                    continue
                centres = np.arange(len(item)) * front.frame_shift + front.frame_length / 2
                classes = torch.from_numpy(_classes(spans, centres))
                for kept in (classes >= 0).nonzero()[:, 0].split(_CHUNK):
                    if len(kept):
                        yield item.raw.cpu()[kept].chunk(len(layers), 1), classes[kept]

    def scatters(self, speech: Sequence[_Aligned], layers: Sequence[int]) -> list[_Scatter]:
        scatters = [_Scatter(1 + _PARTS * self.phones, self.network.width) for _ in layers]
        for each, classes in self.frames(speech, layers):
            for scatter, frames in zip(scatters, each, strict=True):
                scatter.add(frames, classes)
        if not scatters[0].counts.any():
            raise InputError("no utterance is long enough for the encoder")
        return scatters

    def errors(self, speech: Sequence[_Aligned], layers: Sequence[int]) -> np.ndarray:
        """For each layer, the share of held-out frames of speech that LDA gives the wrong phone."""
        fitting, held_out = _split(speech)
        fitted = [
            (scatter.counts.log(), *scatter.lda()) for scatter in self.scatters(fitting, layers)
        ]
        wrong, count = np.zeros(len(layers)), 0
        for each, classes in self.frames(held_out, layers):
            said = classes > 0
            count += int(said.sum())
            for i, (frames, (priors, affine, means)) in enumerate(zip(each, fitted, strict=True)):
                reduced = torch.addmm(affine[-1], frames[said], affine[:-1])
                best = (reduced @ means.T - means.square().sum(1) / 2 + priors).argmax(1)
                wrong[i] += int(((best - 1) // _PARTS != (classes[said] - 1) // _PARTS).sum())
        return wrong / max(count, 1)
