"""Which kind of vocabulary a model has."""

from segscore.errors import InputError
from segscore.models.acoustic import AcousticModel
from segscore.settings.jobs import OpenVocabulary
from segscore.settings.keys import keys_of
from segscore.vocabulary.base import Vocabulary, WordSources
from segscore.vocabulary.phonetic import PhoneticVocabulary
from segscore.vocabulary.pronounced import PronouncedVocabulary
from segscore.vocabulary.spelt import SpeltVocabulary, are_phones


def open_vocabulary(
    model: AcousticModel, sources: WordSources, settings: OpenVocabulary | None = None
) -> Vocabulary:
    """Read the words that `model` is to score. `settings` are only for a model that spells."""
    settings = settings or OpenVocabulary()
    if model.tokens and are_phones(model.tokens) and sources.lexicon:
        return PhoneticVocabulary(model, sources, settings)
    if model.tokens:
        return SpeltVocabulary(model.tokens, model.context, sources, settings)
    for key in keys_of(OpenVocabulary):
        if getattr(settings, key.name) != key.default:
            raise InputError(f"{key.name}= needs a CTC model")
    return PronouncedVocabulary(model, sources)
