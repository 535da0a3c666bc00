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
from segscore.lexicons.tokens import TokenSet, make_token_set, read_tokens
from segscore.models.acoustic import AcousticModel
from segscore.models.ctc import CtcModel
from segscore.models.external import TokenScorer, wrap_scorer
from segscore.models.model import Model
from segscore.models.storage import load_model, model_hash
from segscore.records.utterances import Utterance
from segscore.settings.fields import is_hub_name
from segscore.settings.jobs import Network, SavedScores

logger = logging.getLogger(__name__)

_SAMPLES = 5  # matrices of scores that a list of tokens is checked against
_LEAST_FRAMES = 20  # that can show which column is the blank
_USUAL_SHIFT_MS = 20.0  # that of wav2vec2 and its relatives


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
    network: Network | None = None,
) -> AcousticModel:
    """Open the model of a decode or an alignment.

    Args:
        model: A path, a hub name, a loaded model or a `TokenScorer`; None for saved scores.
        saved: The tokens and the frame shift of saved scores.
        encoding: That of a file of tokens.
        corpus: Files of saved scores, which the tokens are checked against.
        network: The language and the precision of a pretrained network.
    """
    network = network or Network()
    if network != Network() and not _is_network(model):
        key = "language" if network.language else "precision"
        raise InputError(f"{key}= needs a pretrained CTC network as the model")
    if saved.tokens is not None:
        if model is not None:
            raise InputError(
                "model and tokens cannot be used together: tokens= is for saved scores"
            )
        return _open_saved_scores(saved, encoding, corpus)
    if saved.score_shift_ms not in (None, _USUAL_SHIFT_MS):
        raise InputError("score_shift_ms= needs tokens=")
    if isinstance(model, Path):
        if _is_network(model):
            pretrained = open_pretrained(model, language=network.language)
            return CtcModel.from_pretrained(pretrained, network.precision)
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
    source = saved.tokens if isinstance(saved.tokens, Path) else "tokens"
    _check_blank(tokens, [scores for scores in samples if scores.shape[1] == width], source)
    if saved.score_shift_ms is None and tokens.has_subwords:
        cause = "give score_shift_ms=, since networks of subwords have frames of 20, 40 or 80 ms"
        raise InputError(cause, source)
    if saved.score_shift_ms is None:
        logger.info("frames are taken to be 20 ms apart; if they are not, give score_shift_ms=")
    shift = (saved.score_shift_ms or _USUAL_SHIFT_MS) / 1000
    return CtcModel(tokens, ScoreFrontEnd(len(tokens.names), shift))


def _check_blank(tokens: TokenSet, samples: Sequence[np.ndarray], source: Path | str) -> None:
    """Refuse a list whose blank is seldom the best token, while another column mostly is."""
    best = [column for scores in samples for column in scores.argmax(1).tolist()]
    if 20 * sum(map(best.count, tokens.blanks)) >= len(best):
        return
    cause = f"the blank, column {tokens.blank}, is seldom the best token"
    commonest = statistics.mode(best)
    if 2 * best.count(commonest) > len(best) >= _LEAST_FRAMES:
        advice = "List the tokens in the order of the columns, with the blank as <blk>"
        raise InputError(f"{cause}, and column {commonest} mostly is. {advice}", source)
    logger.warning("%s: %s. Is the list in the order of the columns?", source, cause)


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
