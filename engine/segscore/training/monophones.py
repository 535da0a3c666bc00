"""One trajectory unit for each phone, from transcripts alone. Every family starts from these."""

import dataclasses
import functools

import numpy as np
import torch

from segscore.features.blocks import spread
from segscore.kernels.segment_scores import Trajectories
from segscore.lexicons.lexicon import Lexicon
from segscore.models.context import FILLER, FIRST_UNIT, SPECIAL_NAMES, ContextDependency, chain
from segscore.models.model import Model
from segscore.settings.training import Training
from segscore.training.alignments import Alignment
from segscore.training.durations import choose_longest, fit_log_normal
from segscore.training.estimation import make_blank_units
from segscore.training.fitting import Growth, fit, gather_statistics
from segscore.training.flat_start import label_evenly
from segscore.training.labelling import learn_sources
from segscore.training.trainer import Trainer

_BATCHES = 18  # about an hour, which is plenty for so small a model
_EARLY_BATCHES = 6  # for all but the last two rounds
_FIRST_LONGEST = 64


def train_monophones(
    trainer: Trainer,
    lexicon: Lexicon,
    phones: tuple[str, ...],
    settings: Training,
    sources: bool = True,
) -> tuple[Model, Alignment]:
    """Train one unit for each phone. Return the model and its alignment of up to an hour."""
    trainer.stage = "monophones"
    units = {phone: unit for unit, phone in enumerate(phones, FIRST_UNIT)}
    context = ContextDependency.plain(
        (phone, chain([unit], hold=True)) for phone, unit in units.items()
    )
    longest = settings.max_duration or _FIRST_LONGEST
    bank = make_blank_phones(len(phones), settings.states, trainer.size, longest, settings)
    names = (*SPECIAL_NAMES, *phones)
    model = trainer.make_model("stm", bank, names, context, lexicon, settings.duration_weight)

    spellings = {w: [units[p] for p in own[0].phones] for w, own in lexicon.entries.items() if own}
    batches = spread(trainer.store.originals, _BATCHES)
    early = spread(batches, _EARLY_BATCHES)
    alignment = trainer.label(functools.partial(label_evenly, spellings, bank.longest), early)
    for done in range(settings.rounds):
        # Single trajectories first: a mixture would learn the flat start's mistakes.
        most = min(2 ** max(2 * done + 2 - settings.rounds, 0), 4, settings.trajectories or 4)
        growth = Growth(most, settings.examples or 50, settings.seed)
        bank = fit(trainer, bank, alignment, growth=growth, passes=3 if done else 1)
        if done == settings.rounds - 1 and not settings.max_duration:
            counts = gather_statistics(trainer, bank, alignment).durations
            longest = choose_longest(counts)
            shift = trainer.front_end.frame_shift
            table = fit_log_normal(counts, np.arange(bank.units), longest, frame_shift=shift)
            bank = dataclasses.replace(bank, durations=torch.tensor(table, dtype=torch.float32))
        model = dataclasses.replace(model, acoustics=bank)
        alignment = trainer.align(model, batches if done >= settings.rounds - 2 else early)
    trainer.note_stage(bank, alignment)
    found = learn_sources(trainer, model, alignment) if sources else None
    return dataclasses.replace(model, sources=found), alignment


def make_blank_phones(
    phones: int, states: int, size: int, longest: int, settings: Training
) -> Trajectories:
    """Make silence, the filler and `phones` units of speech, which are yet to be fitted."""
    units = phones + FIRST_UNIT
    speech = torch.arange(units) > FILLER
    # The paper's ω: a line from the edges to the middle, with a mean of 1.
    weights = 1 + (settings.edge_weight - 1) * torch.linspace(-1, 1, states).abs()
    return dataclasses.replace(
        make_blank_units(units, states, size, longest, settings.sampling),
        state_weights=torch.where(speech[:, None], weights / weights.mean(), 1),
        states=torch.where(speech, states, 1),
        reduce=settings.reduce,
    )
