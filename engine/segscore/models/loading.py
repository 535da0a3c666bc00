"""From what a user gives as a model (a folder, a name, an object or tokens) to the model."""

import logging
import statistics
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from segscore.errors import InputError
from segscore.features.pretrained import open_pretrained
from segscore.features.scores import ScoreFrontEnd
from segscore.formats.matrices import read_features
from segscore.lexicons.tokens import make_token_set, read_tokens
from segscore.models.acoustic import AcousticModel
from segscore.models.ctc import CtcModel
from segscore.models.external import TokenScorer, wrap_scorer
from segscore.models.model import Model
from segscore.models.storage import load_model, model_hash
from segscore.records.utterances import Utterance
from segscore.settings.fields import is_hub_name
from segscore.settings.jobs import SavedScores

logger = logging.getLogger(__name__)

_SAMPLES = 5  # matrices of scores that a list of tokens is checked against


def open_trained_model(model: Path | Model) -> Model:
    """Open a model that segscore trained, for a job that can use no other."""
    if _is_network(model):
        cause = "no model of segscore's is here. A CTC network serves only decode and align"
        raise InputError(cause, str(model))
    return load_model(model) if isinstance(model, Path) else model


def open_acoustic_model(
    model: object,
    saved: SavedScores,
    encoding: str | None = None,
    corpus: Sequence[Utterance] = (),
) -> AcousticModel:
    """Open the model of a decode or an alignment.

    Args:
        model: A path, a hub name, a loaded model or a `TokenScorer`; None for saved scores.
        saved: The tokens and the frame shift of saved scores.
        encoding: That of a file of tokens.
        corpus: Files of saved scores, which the tokens are checked against.
    """
    if saved.tokens is not None:
        if model is not None:
            raise InputError(
                "model and tokens cannot be used together: tokens= is for saved scores"
            )
        return _open_saved_scores(saved, encoding, corpus)
    if saved != SavedScores():
        raise InputError("score_shift_ms= needs tokens=")
    if isinstance(model, Path):
        if _is_network(model):
            return CtcModel.from_pretrained(open_pretrained(model))
        return load_model(model)
    if isinstance(model, AcousticModel):
        return model
    if isinstance(model, TokenScorer):
        return wrap_scorer(model)
    raise InputError(
        "give a model, or tokens= for scores. A model is a path, a name, a loaded Model, or an "
        "object that has tokens, sample_rate, frame_shift and score(samples)"
    )


def digest_model(model: AcousticModel) -> str:
    """Return the digest by which run folders and caches know a model."""
    return model_hash(model) if isinstance(model, Model) else model.digest()


def _is_network(model: object) -> bool:
    """Whether it is a hub name, or a folder that transformers wrote."""
    if not isinstance(model, Path) or (model / "model.json").exists():
        return False
    return is_hub_name(model) or (model.is_absolute() and (model / "config.json").is_file())


def _open_saved_scores(
    saved: SavedScores, encoding: str | None, corpus: Sequence[Utterance]
) -> CtcModel:
    samples = _sample_scores(corpus)
    width = statistics.mode(scores.shape[1] for scores in samples) if samples else None
    if isinstance(saved.tokens, Path):
        tokens = read_tokens(saved.tokens, width, encoding)
    else:
        tokens = make_token_set(saved.tokens or (), width, "tokens")
    best = [c for scores in samples if scores.shape[1] == width for c in scores.argmax(1).tolist()]
    if 20 * best.count(tokens.blank) < len(best):
        message = "%s: the blank, column %d, is seldom the best token. Is the list in their order?"
        logger.warning(message, saved.tokens, tokens.blank)
    return CtcModel(tokens, ScoreFrontEnd(len(tokens.names), saved.score_shift_ms / 1000))


def _sample_scores(corpus: Sequence[Utterance]) -> list[np.ndarray]:
    """Read the first few matrices that can be read."""
    samples, problems = [], []
    for utterance in corpus:
        if not utterance.has_features:
            cause = "tokens= needs a corpus of scores (.npy or feats.scp), but this is audio"
            raise InputError(cause, utterance.source)
        try:
            samples.append(read_features(utterance))
        except InputError as error:
            problems.append(error)
        if len(samples) == _SAMPLES:
            break
    if problems and not samples:
        raise problems[0]
    return samples
