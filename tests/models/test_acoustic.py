"""The acoustic-model seam, shown with a kind that the package does not have."""

import math

import numpy as np
import pytest
import torch

from segscore import Aligner, InputError, Lexicon, Recognizer, Scores
from segscore.features.scores import ScoreFrontEnd
from segscore.lexicons.lexicon import Pronunciation
from segscore.models.acoustic import AcousticModel
from segscore.models.context import SPECIAL_NAMES, ContextDependency, chain

NAMES = (*SPECIAL_NAMES, "A", "B", "C")
LONGEST = 6
WORDS = Lexicon({word: (Pronunciation(tuple(word.upper())),) for word in ("ab", "ba", "cab")})


class FramePosteriors(AcousticModel):
    """A frame holds a logit for each unit, and a segment scores the sum of its log posteriors."""

    family = "posteriors"
    unit_names = NAMES
    front_end = ScoreFrontEnd(len(NAMES), 0.02)
    context = ContextDependency.plain((name, chain([NAMES.index(name)])) for name in "ABC")
    granule = 1

    def make_scorer(self, machine, duration_weight, adapted, stride):
        return self, np.zeros((5, LONGEST), np.float32)

    def __call__(self, features, lengths, start, stop, units=None, *, borrow=False):
        logs = torch.nn.functional.pad(features.log_softmax(2), (0, 0, 0, stop + LONGEST))
        logs[torch.arange(logs.shape[1]) >= torch.as_tensor(lengths)[:, None]] = -math.inf
        scores = torch.stack([logs[:, start + d : stop + d] for d in range(LONGEST)], 2).cumsum(2)
        return scores if units is None else scores[..., units]


KEYS = {"model": FramePosteriors(), "lexicon": WORDS, "device": "cpu"}


def say(frames, text=None):
    """Each letter of `frames` is a frame that favours its unit; a dot is silence."""
    return Scores(9 * np.eye(5)[[".?ABC".index(c) for c in frames]], text)


@pytest.mark.parametrize("aligning", [False, True])
def test_another_acoustic_model_decodes_and_aligns(tmp_path, aligning):
    said = say("..CCAAABB...BBAAAA.", "cab ba")
    if aligning:
        result = Aligner(**KEYS).align(said)
    else:
        (tmp_path / "loop").write_text("#JSGF V1.0; grammar g; public <s> = (ab | ba | cab)+;")
        result = Recognizer(**KEYS, grammar=tmp_path / "loop", nbest=2).decode(said)
        assert result.nbest[0].words == ("cab", "ba") != result.nbest[1].words
    assert [word.symbol for word in result.words] == ["cab", "ba"]
    assert [phone.start for phone in result.phones] == pytest.approx([0.04, 0.08, 0.14, 0.24, 0.28])


def test_another_acoustic_model_ranks_isolated_words():
    assert Recognizer(**KEYS, isolated=True).decode(say(".BBBAA..")).text == "ba"


@pytest.mark.parametrize("keys", [{"preselect": 2}, {"stride": 2}, {"adapt": True}])
def test_what_needs_trajectories_is_refused(keys):
    with pytest.raises(InputError, match=f"{next(iter(keys))}.* needs .*posteriors"):
        Recognizer(**KEYS, isolated=True, **keys)
