"""`Assessor`: speech and its text to scores, with a model and a fit that are loaded once."""

import functools
import hashlib
import logging
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, overload

from segscore.alignment.aligner import Aligner
from segscore.assessment.pipeline import AssessmentPipeline
from segscore.assessment.rivals import list_phones
from segscore.assessment.scoring import EncoderName, Fit, Posterior, choose_scale
from segscore.assessment.storage import encode_fit, identify_model, load_bundled_fits, load_fit
from segscore.corpora.in_memory import Audio, Scores, Waveforms
from segscore.decoding.engine import answer_caller
from segscore.errors import InputError, examples
from segscore.features.encoders import EncoderFrontEnd, encoder_front_end
from segscore.features.pretrained import Pretrained, open_pretrained
from segscore.formats.account import note
from segscore.formats.digests import Digests
from segscore.lexicons.lexicon import Lexicon
from segscore.models.acoustic import AcousticModel
from segscore.models.model import Model
from segscore.records.assessments import Assessment, to_assessment
from segscore.records.utterances import Utterance
from segscore.settings.assessment import NEW_FIT, NO_FIT, Assessing
from segscore.settings.features import FeatureSettings
from segscore.settings.jobs import Transcripts
from segscore.settings.runtime import Runtime
from segscore.settings.search import Aligning
from segscore.vocabulary.opening import open_vocabulary

logger = logging.getLogger(__name__)

_MAKE_ONE = "scores=TABLE fit=new makes one"


class Assessor(Aligner):
    """Scores the pronunciation of each phone of a known text. Threads may share one.

    Args:
        model: What `Aligner` takes, if its units are phones or letters.
        **keys: Those of `segscore assess --help`, but for the ones about a corpus, people's scores,
            output files and shards.

    Attributes:
        fit: What turns the model's evidence into scores, or None if they are posteriors.
        encoder: The pretrained network that also listens, or None.

    Raises:
        InputError: A key, or a file that one names, cannot be used.
    """

    _GROUPS = (Transcripts, Assessing)

    def __init__(self, model: object = None, **keys: Any) -> None:
        super().__init__(model, **keys)
        if self._assessing.fit == NEW_FIT:
            raise InputError("fit=new needs a corpus and its scores: call segscore.assess")

    @overload
    def assess(self, audio: Audio | Scores) -> Assessment: ...  # type: ignore[overload-overlap]
    @overload
    def assess(self, audio: Iterable[Audio | Scores]) -> list[Assessment | None]: ...
    def assess(self, audio: Any) -> Assessment | list[Assessment | None]:
        """Assess one utterance against its `text`, or each in a list.

        Args:
            audio: `Audio` or `Scores`, or a list of them. A list is searched as a batch.

        Returns:
            An `Assessment`; or a list in the same order, with None for each utterance that failed.

        Raises:
            InputError: The one utterance cannot be used, or no utterance has a text.
        """
        given = Waveforms.of(audio)
        records = self._make_records(given, "assess")
        results = answer_caller(given, records)
        if isinstance(results, list):
            return [to_assessment(records[each.id]) if each else None for each in results]
        return to_assessment(records[results.id])

    def plan_pipeline(
        self, lexicon: Lexicon, utterances: Sequence[Utterance]
    ) -> Callable[[Runtime], AssessmentPipeline]:
        """Return what sets up their assessment on a device. That can go to any process."""
        unfitted = None if self._assessing.fit == NEW_FIT else Posterior(choose_scale(self.model))
        plan = self._make_plan(lexicon, utterances)
        return functools.partial(AssessmentPipeline, plan, self.fit or unfitted, self._front_end)

    def digest_inputs(self, utterances: Sequence[Utterance]) -> Digests:
        """Yield a digest of each input that decides their assessment, by its key."""
        yield from super().digest_inputs(utterances)
        yield "fit", hashlib.sha256(encode_fit(self.fit)).hexdigest() if self.fit else None
        yield "encoder", self.encoder.digest if self.encoder else None

    def _open(self, keys: dict[str, Any], corpus: Sequence[Utterance] = ()) -> None:
        transcripts, settings = self._check_keys(keys)
        self._assessing: Assessing = settings
        self.settings = Aligning(strict=settings.strict)
        self._written_in = transcripts.transcripts
        self.model = self._open_model(corpus)
        _require_phones(self.model)
        network = open_pretrained(settings.encoder, encoder=True) if settings.encoder else None
        self.fit: Fit | None = _choose_fit(self.model, network, settings)
        self.encoder: EncoderName | None = None
        self._front_end: EncoderFrontEnd | None = None
        if self.fit and self.fit.encoder:
            network = network or open_pretrained(self.fit.encoder.name, encoder=True)
            _require_encoder(self.fit, network)
            self._use_encoder(network, self.fit.encoder.layer)
        elif network:
            usual = round(2 * network.layers / 3)
            self._use_encoder(network, usual if settings.layer is None else settings.layer)
        self.vocabulary = open_vocabulary(self.model, self._sources)

    def _use_encoder(self, network: Pretrained, layer: int) -> None:
        if not 0 <= layer <= network.layers:
            cause = f"it has layers 0 to {network.layers}, and no layer {layer}"
            raise InputError(cause, network.name)
        self.encoder = EncoderName(network.name, network.digest, layer)
        self._front_end = encoder_front_end(network, [layer], FeatureSettings())


def require_scores(fit: Path | None, scores: Path | None) -> None:
    """Refuse a job that is to learn a fit from nothing."""
    if fit == NEW_FIT and not scores:
        raise InputError("fit=new needs scores=, a table of people's scores of the corpus's phones")


def _require_phones(model: AcousticModel) -> None:
    if isinstance(model, Model) and model.whole_words:
        raise InputError("assess needs a model of phones, and this one has whole words")
    if model.tokens and model.tokens.has_subwords:
        advice = "For English, give model=english encoder=openai/whisper-base"
        raise InputError(f"assess needs a model of phones, and this one has subwords. {advice}")


def _choose_fit(model: AcousticModel, network: Pretrained | None, given: Assessing) -> Fit | None:
    if given.fit in (NEW_FIT, NO_FIT):
        return None
    if given.fit is None:
        return _find_bundled_fit(model, network)
    fit = load_fit(given.fit)
    if (fit.model, fit.phones) != (identify_model(model), list_phones(model)):
        cause = "this fit was made for another model, whose scores mean something else"
        raise InputError(f"{cause}. Give that model; or for this one, {_MAKE_ONE}", given.fit)
    if network and not fit.encoder:
        raise InputError("this fit was made without an encoder: leave out encoder=", given.fit)
    return fit


def _find_bundled_fit(model: AcousticModel, network: Pretrained | None) -> Fit | None:
    digest = identify_model(model) if isinstance(model, Model) else None
    own = [fit for fit in load_bundled_fits() if fit.model == digest]
    for fit in own:
        if (fit.encoder and fit.encoder.digest) == (network and network.digest):
            note("fit", fit.about)
            return fit
    if network:
        names = examples(fit.encoder.name for fit in own if fit.encoder)
        shipped = f", only for {names}" if names else ""
        cause = f"no fit ships for this model with this encoder{shipped}. {_MAKE_ONE}"
        raise InputError(cause, network.name)
    logger.info("no fit ships for this model, so a score is a posterior probability; %s", _MAKE_ONE)
    return None


def _require_encoder(fit: Fit, network: Pretrained) -> None:
    assert fit.encoder and fit.discriminant is not None
    if (fit.encoder.digest, len(fit.discriminant)) != (network.digest, network.width + 1):
        cause = f"the fit was made with another encoder's weights, those of {fit.encoder.name}"
        raise InputError(f"{cause}. For these, {_MAKE_ONE}", network.name)
