"""The acoustic-model seam, shown with a kind that the package does not have."""

import math

import numpy as np
import pytest
import torch

from segscore import InputError
from segscore.alignment.aligner import Aligner
from segscore.decoding.decoder import Decoder
from segscore.decoding.speakers import FeatureReader, SpeakerAdapter
from segscore.features.affine import identity
from segscore.features.front_ends import make_front_end
from segscore.graphs.words import WordArc, WordGraph
from segscore.kernels.machine import Machine
from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.models.acoustic import DecodingDefaults
from segscore.models.context import SPECIAL_NAMES, ContextDependency, chain
from segscore.records.utterances import Utterance
from segscore.settings.features import FeatureSettings
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.search import Aligning, Decoding

NAMES, LONGEST, CPU = (*SPECIAL_NAMES, "A", "B", "C"), 6, Machine(Runtime(device="cpu"))
WORDS = Lexicon({word: (Pronunciation(tuple(word.upper())),) for word in ("ab", "ba", "cab")})
LOOP = WordGraph(1, [WordArc(0, 0, word, -1.0) for word in WORDS.entries], {0: 0.0})


class FramePosteriors:
    """A frame holds a logit for each unit, and a segment scores the sum of its log posteriors."""

    family, unit_names, unit_counts, granule = "posteriors", NAMES, np.ones(5), 1
    decoding, has_trajectories = DecodingDefaults(), False
    front_end = make_front_end(
        FeatureSettings(shift_ms=20, mel_bins=5, cepstra=5, deltas=0, normalise="none")
    )
    prior, network, mllt = np.array([[0.0] * 5, [1.0] * 5]), (), identity(5)
    context = ContextDependency.plain((name, chain([NAMES.index(name)])) for name in "ABC")

    def scorer(self, machine, duration_weight, adapted, stride):
        return self, np.zeros((5, LONGEST), np.float32)

    def __call__(self, features, lengths, start, stop, units=None, *, borrow=False):
        logs = torch.nn.functional.pad(features.log_softmax(2), (0, 0, 0, stop + LONGEST))
        logs[torch.arange(logs.shape[1]) >= torch.as_tensor(lengths)[:, None]] = -math.inf
        scores = torch.stack([logs[:, start + d : stop + d] for d in range(LONGEST)], 2).cumsum(2)
        return scores if units is None else scores[..., units]


def spoken(folder, frames, text):
    """Each letter of `frames` is a frame that favours its unit; a dot is silence."""
    np.save(folder / "u.npy", 9 * np.eye(5, dtype=np.float32)[[".?ABC".index(c) for c in frames]])
    reader = FeatureReader(FramePosteriors(), CPU, Reading())
    return next(reader.batches([[Utterance("u", folder / "u.npy", text=text)]])).features


@pytest.mark.parametrize("aligning", [False, True])
def test_another_acoustic_model_decodes_and_aligns(tmp_path, aligning):
    items = spoken(tmp_path, "..CCAAABB...BBAAAA.", "cab ba")
    if aligning:
        (result,) = Aligner(FramePosteriors(), WORDS, Aligning(), CPU).align(items)
    else:
        (result,) = Decoder(FramePosteriors(), WORDS, LOOP, Decoding(nbest=2), CPU).decode(items)
        assert result.nbest[0].words == ("cab", "ba") != result.nbest[1].words
    assert [word.symbol for word in result.words] == ["cab", "ba"]
    assert [phone.start for phone in result.phones] == pytest.approx([0.04, 0.08, 0.14, 0.24, 0.28])


def test_another_acoustic_model_ranks_isolated_words(tmp_path):
    decoder = Decoder(FramePosteriors(), WORDS, None, Decoding(), CPU)
    (result,) = decoder.decode(spoken(tmp_path, ".BBBAA..", None))
    assert [word.symbol for word in result.words] == ["ba"]


@pytest.mark.parametrize("keys", [{"preselect": 2}, {"stride": 2}])
def test_what_needs_trajectories_is_refused(keys):
    with pytest.raises(InputError, match=f"{next(iter(keys))}.* needs .*posteriors"):
        Decoder(FramePosteriors(), WORDS, None, Decoding(**keys), CPU)


def test_fmllr_is_refused():
    with pytest.raises(InputError, match="adapt=true needs Gaussian units"):
        SpeakerAdapter(FramePosteriors(), CPU)
