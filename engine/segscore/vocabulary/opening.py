"""Which kind of vocabulary a model has."""

from segscore.errors import InputError
from segscore.models.acoustic import AcousticModel
from segscore.settings.jobs import OpenVocabulary
from segscore.vocabulary.base import Vocabulary, WordSources
from segscore.vocabulary.phonetic import PhoneticVocabulary
from segscore.vocabulary.pronounced import PronouncedVocabulary
from segscore.vocabulary.spelt import SpeltVocabulary, are_phones


def open_vocabulary(
    model: AcousticModel, sources: WordSources, settings: OpenVocabulary | None = None
) -> Vocabulary:
    """Read the words that `model` is to score. `settings` are only for a decode."""
    settings = settings or OpenVocabulary()
    if model.tokens and are_phones(model.tokens) and sources.lexicon:
        return PhoneticVocabulary(model, sources, settings)
    if model.tokens:
        return SpeltVocabulary(model.tokens, model.context, sources, settings)
    if settings.oov_penalty != OpenVocabulary.oov_penalty:
        raise InputError("oov_penalty= needs a CTC model")
    return PronouncedVocabulary(model, sources, settings)
