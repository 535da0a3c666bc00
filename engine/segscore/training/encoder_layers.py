"""From a pretrained encoder to a front end: which hidden layer, and the LDA that reduces it.

Monophones on MFCC align some of the speech first. Their phones are the classes of LDA, so the
boundaries come from the sound, and owe nothing to a network that may hear a phone early or late.
"""

import dataclasses
import logging
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from rapidfuzz.distance import Levenshtein
from torch import Tensor
from tqdm import tqdm

from segscore.decoding.phone_loop import PhoneLoop
from segscore.errors import InputError
from segscore.features.blocks import spread
from segscore.features.encoders import EncoderFrontEnd, encoder_front_end, likely_layers
from segscore.features.extraction import Extractor
from segscore.features.frames import Features
from segscore.features.pretrained import Pretrained, open_pretrained
from segscore.features.projection import Projection
from segscore.formats.store import Arrays
from segscore.kernels.backends import HOST, add_rows, upload
from segscore.kernels.machine import Machine
from segscore.kernels.segment_scores import Gaussians
from segscore.kernels.segment_scores.aligned import DURATION, START, UNIT
from segscore.lexicons.lexicon import Lexicon
from segscore.models.context import FIRST_UNIT, SILENCE
from segscore.models.model import Model
from segscore.records.utterances import Seconds, Utterance
from segscore.settings.features import FeatureSettings
from segscore.settings.runtime import Reading
from segscore.settings.training import Training
from segscore.training.alignments import PHONE, Alignment
from segscore.training.checkpoints import digest
from segscore.training.durations import fit_log_normal
from segscore.training.estimation import make_blank_units
from segscore.training.monophones import train_monophones
from segscore.training.trainer import Trainer

_MOST_ALIGNED = 1000  # utterances
_CHOOSING_SECONDS = 600
_HELD_OUT = 4  # one in so many speakers, or utterances if there are fewer speakers
_PARTS = 3  # classes in each phone
_FEATURES = 64
_RIDGE = 0.05  # of each feature's variance: a layer is wide, and its frames may be few
_LONGEST = 16  # frames of the phones that judge a layer
_DURATION_WEIGHT = 2.5  # of those phones
_CHUNK = 3000  # frames of a long recording at a time

_log = logging.getLogger(__name__)


class _Aligned(NamedTuple):
    utterance: Utterance
    spans: np.ndarray  # [n, 3] phone, start and end in seconds, in order. Silence is phone -1.

    @property
    def key(self) -> str:
        """For checkpoints. The corpus may be moved between two runs, so its paths do not count."""
        return digest(self.utterance.id, self.spans)

    @property
    def seconds(self) -> Seconds:
        return float(self.spans[-1, 2])


def fit_encoder(
    utterances: Sequence[Utterance],
    lexicon: Lexicon,
    settings: Training,
    machine: Machine,
    reading: Reading,
    work: Path,
    cache: Path | None,
) -> tuple[EncoderFrontEnd, dict[str, Any]]:
    """Make the front end of `settings.encoder`, and the metrics of how its layer was chosen."""
    assert settings.encoder
    network = open_pretrained(settings.encoder, encoder=True)
    layers = likely_layers(network) if settings.layer is None else (settings.layer,)
    encoder_front_end(network, layers, settings).framer(machine, 1)  # which refuses a wrong layer
    told = spread([each for each in utterances if each.text is not None], _MOST_ALIGNED)
    trainer = Trainer(told, lexicon, FeatureSettings(), machine, reading, work / "mfcc", cache)
    heard = Lexicon({w: v for w, v in lexicon.entries.items() if w in trainer.words})
    if not heard.entries:
        raise InputError("the transcripts cannot be used: the lexicon has none of their words")
    plain = Training(rounds=settings.rounds, seed=settings.seed)
    monophones, alignment = train_monophones(trainer, heard, heard.phones, plain, sources=False)
    speech = _collect_speech(trainer, alignment)
    trainer.stage = "encoder"
    hearing = _Hearing(network, len(heard.phones), machine, reading, cache, work / "hidden")

    layer = layers[0]
    notes = {}
    if len(layers) > 1:
        share = _CHOOSING_SECONDS / sum(each.seconds for each in speech)
        some = spread(speech, max(round(share * len(speech)), _HELD_OUT))
        errors = trainer.run_step(hearing.count_errors, some, layers, monophones)["errors"]
        phones = max(errors[0, 1], 1)
        rates = errors[:, 0] / phones
        layer = layers[_choose_layer(rates, phones)]
        notes["layer_errors"] = dict(zip(map(str, layers), rates.round(4).tolist(), strict=True))
        _log.info("held-out speech chose the encoder's layer %d", layer)
    lda = trainer.run_step(hearing.estimate_lda, speech, layer)["lda"]
    front = encoder_front_end(network, [layer], settings, lda)
    return dataclasses.replace(front, scratch=hearing.scratch), {"layer": layer, **notes}


def _collect_speech(trainer: Trainer, alignment: Alignment) -> list[_Aligned]:
    step = trainer.front_end.frame_shift
    speech = []
    lead = (trainer.front_end.frame_length - step) / 2
    for number in alignment.batches:
        batch = alignment.read_batch(number)
        labels = alignment.read_labels(number)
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
        raise trainer.explain_failure(alignment)
    return speech


def _find_classes(spans: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Find each time's class: 0 in silence, then each phone's parts; -1 in an unknown word."""
    phone, start, end = spans[(np.searchsorted(spans[:, 1], times, "right") - 1).clip(0)].T
    part = np.floor(_PARTS * (times - start) / (end - start))
    classes = np.where(phone < 0, 0, 1 + _PARTS * phone + part)
    return np.where((start <= times) & (part < _PARTS), classes, -1).astype(np.int64)


def _split(speech: Sequence[_Aligned]) -> tuple[Sequence[_Aligned], Sequence[_Aligned]]:
    """Divide speech into a part to fit and a part to judge by. One utterance serves as both."""
    owners = [each.utterance.speaker or each.utterance.id for each in speech]
    if len(set(owners)) < _HELD_OUT:
        owners = [each.utterance.id for each in speech]
    held = set(sorted(set(owners))[::_HELD_OUT])
    fitting = [each for each, owner in zip(speech, owners, strict=True) if owner not in held]
    held_out = [each for each, owner in zip(speech, owners, strict=True) if owner in held]
    return fitting or held_out, held_out


class _Scatter:
    """What LDA needs of one layer."""

    def __init__(self, classes: int, width: int, device: torch.device = HOST) -> None:
        self.counts = torch.zeros(classes, dtype=torch.float64)
        self.sums = torch.zeros(classes, width, dtype=torch.float64, device=device)
        self.products = self.sums.new_zeros(width, width)
        self._centre: Tensor | None = None  # some features are far from 0, and hardly vary

    def add(self, frames: Tensor, classes: Tensor) -> None:
        """Add `frames`, which are on the device, with their `classes`, which are on the host."""
        self._centre = frames.mean(0) if self._centre is None else self._centre
        frames = frames - self._centre
        self.counts += classes.bincount(minlength=len(self.counts))
        add_rows(self.sums, upload(classes, frames.device), frames.double())
        self.products += frames.T @ frames

    def solve_lda(self) -> tuple[Tensor, Tensor]:
        """Find the map [H+1, F] that gives each class unit variance, and their means [C, F]."""
        assert self._centre is not None
        sums = self.sums.cpu()
        products = self.products.cpu()
        centre = self._centre.cpu()
        total = self.counts.sum()
        means = sums / self.counts.clamp(min=1)[:, None]
        within = (products - means.T @ sums) / total
        mean = sums.sum(0) / total
        spreads = within.diagonal()
        within = within + torch.diag(_RIDGE * spreads + 1e-6 * spreads.mean() + 1e-12)
        whiten = torch.linalg.inv(torch.linalg.cholesky(within)).T
        between = (self.counts / total).sqrt()[:, None] * (means - mean) @ whiten
        size = max(min(_FEATURES, int((self.counts > 0).sum()) - 1), 1)
        linear = whiten @ torch.linalg.svd(between, full_matrices=False).Vh[:size].T
        affine = torch.cat([linear, -(mean + centre)[None] @ linear])
        return affine.float(), ((means - mean) @ linear).float()


@dataclasses.dataclass
class _Hearing:
    """Runs aligned speech through the encoder."""

    network: Pretrained
    phones: int
    machine: Machine
    reading: Reading
    cache: Path | None
    scratch: Path

    @property
    def key(self) -> str:
        return digest(self.network.digest, self.phones)

    def estimate_lda(self, speech: Sequence[_Aligned], layer: int) -> Arrays:
        (scatter,) = self.gather_scatters(speech, [layer])
        return {"lda": scatter.solve_lda()[0].numpy()}

    def encode(
        self, speech: Sequence[_Aligned], layers: Sequence[int]
    ) -> Iterator[tuple[Sequence[Tensor], Tensor]]:
        """Yield runs of frames [n, H] in each of `layers`, with each frame's class."""
        front = encoder_front_end(self.network, layers, FeatureSettings())
        front.scratch = self.scratch
        step = self.machine.threads if self.machine.on_host else 16
        extractor = Extractor(front, self.machine, self.reading, self.cache)
        extractor.warns = False
        hidden = None if self.machine.runtime.progress else True
        for first in tqdm(range(0, len(speech), step), "encoder", leave=False, disable=hidden):
            some = speech[first : first + step]
            found = extractor.extract([each.utterance for each in some])
            for (_, spans), item in zip(some, found, strict=True):
                if not isinstance(item, Features):  # training will list it
                    continue
                centres = np.arange(len(item)) * front.frame_shift + front.frame_length / 2
                classes = torch.from_numpy(_find_classes(spans, centres))
                for kept in (classes >= 0).nonzero()[:, 0].split(_CHUNK):
                    if len(kept):
                        start = int(kept[0])
                        rows = self.machine.upload(kept)
                        near = self.machine.upload(item.raw[start : int(kept[-1]) + 1])
                        yield near[rows - start].chunk(len(layers), 1), classes[kept]

    def gather_scatters(self, speech: Sequence[_Aligned], layers: Sequence[int]) -> list[_Scatter]:
        shape = 1 + _PARTS * self.phones, self.network.width
        scatters = [_Scatter(*shape, self.machine.device) for _ in layers]
        for each, classes in self.encode(speech, layers):
            for scatter, frames in zip(scatters, each, strict=True):
                scatter.add(frames, classes)
        if not scatters[0].counts.any():
            raise InputError("no utterance is long enough for the encoder")
        return scatters

    def count_errors(
        self, speech: Sequence[_Aligned], layers: Sequence[int], monophones: Model
    ) -> Arrays:
        """Count each layer's errors in free phone recognition, and the phones spoken: [L, 2].

        Errors on single frames would favour low layers, which agree best with MFCC's boundaries.
        """
        fitting, held_out = _split(speech)
        fitted = [scatter.solve_lda() for scatter in self.gather_scatters(fitting, layers)]
        shift = self.network.hop / self.network.sample_rate
        loops = [
            PhoneLoop(_build_model_of_means(monophones, each, shift), self.machine)
            for _, each in fitted
        ]
        counts = np.zeros((len(layers), 2))
        for each, classes in self.encode(held_out, layers):
            runs = ((classes - 1) // _PARTS).unique_consecutive().tolist()
            said = [monophones.phones[phone] for phone in runs if phone >= 0]
            for count, frames, (affine, _), loop in zip(counts, each, fitted, loops, strict=True):
                reduced = Projection((affine,)).to(self.machine.device)(frames)
                count += Levenshtein.distance(said, loop.decode([reduced])[0].phones), len(said)
        return {"errors": counts}


def _build_model_of_means(monophones: Model, means: Tensor, frame_shift: Seconds) -> Model:
    """Make a model of the same phones, with LDA's classes for their states."""
    units = len(monophones.unit_names)
    size = means.shape[1]
    states = torch.cat([means[:1].expand(FIRST_UNIT * _PARTS, size), means[1:]])
    states = states.view(units, _PARTS, size)
    unseen = np.zeros((units, _LONGEST))
    durations = fit_log_normal(unseen, np.arange(units), _LONGEST, frame_shift=frame_shift)
    bank = dataclasses.replace(
        make_blank_units(units, _PARTS, size, _LONGEST),
        emissions=Gaussians(states, torch.ones_like(states)),
        durations=torch.tensor(durations, dtype=torch.float32),
    )
    return dataclasses.replace(monophones, acoustics=bank, duration_weight=_DURATION_WEIGHT)


def _choose_layer(rates: np.ndarray, phones: float) -> int:
    """Choose the highest layer within a standard error of the best, which noise will harm least."""
    least = min(rates.min(), 1)
    return int(np.flatnonzero(rates <= rates.min() + (least * (1 - least) / phones) ** 0.5)[-1])
