"""The words of a CTC model whose tokens are phones, and so cannot spell them."""

from collections.abc import Iterable, Sequence

from segscore.formats.digests import Digests
from segscore.lexicons.lexicon import Lexicon
from segscore.models.acoustic import AcousticModel, Missing
from segscore.records.utterances import Utterance
from segscore.settings.jobs import OpenVocabulary
from segscore.vocabulary.base import WordSources
from segscore.vocabulary.guessing import Guesser
from segscore.vocabulary.language import LanguageSource
from segscore.vocabulary.pronounced import PronouncedVocabulary
from segscore.vocabulary.spelt import SpeltVocabulary, strip_separators


class PhoneticVocabulary(SpeltVocabulary):
    """Its words come from `lexicon=`, in the model's phones. Any others are guessed."""

    def __init__(
        self, model: AcousticModel, sources: WordSources, settings: OpenVocabulary
    ) -> None:
        assert model.tokens
        self._pronounced = pronounced = PronouncedVocabulary(model, sources)
        guesser = Guesser(sources.pronouncing.guess, sources.cache)
        guesser.guesses = pronounced.guesses
        self._pronouncer = guesser.make_pronouncer(pronounced.lexicon, lambda: pronounced.base)
        super().__init__(model.tokens, model.context, sources, settings)
        self.missing = self.missing | pronounced.missing
        self.guesses = pronounced.guesses

    def read_transcripts(
        self, utterances: Sequence[Utterance], written_in: str
    ) -> tuple[list[Utterance], Lexicon]:
        utterances, lexicon = self._pronounced.read_transcripts(utterances, written_in)
        return utterances, strip_separators(lexicon, self._tokens)

    def say_texts(self, texts: Sequence[str]) -> Lexicon:
        return strip_separators(self._pronounced.say_texts(texts), self._tokens)

    def digest_words(
        self, language: LanguageSource | None, transcribed: Sequence[Utterance] = ()
    ) -> Digests:
        return super().digest_words(language) if language else self._pronounced.digest_words(None)

    def _read_lists(self) -> list[Lexicon]:
        return [strip_separators(self._pronounced.lexicon, self._tokens)]

    def _write_words(self, words: Iterable[str], missing: Missing | None = None) -> Lexicon:
        return strip_separators(Lexicon(self._pronouncer.words(words)), self._tokens)
