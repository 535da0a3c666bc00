"""The words of a model of phones: a lexicon, the user's corrections, and guesses for the rest."""

import dataclasses
import functools
import hashlib
import itertools
import logging
import math
from collections.abc import Iterable, Sequence
from pathlib import Path

from segscore.audio.reading import measure_recording
from segscore.errors import InputError, examples
from segscore.formats.account import note
from segscore.formats.digests import Digests
from segscore.formats.store import Arrays, pack_json, unpack_json
from segscore.g2p.pronouncer import Pronouncer
from segscore.graphs.lm_graph import LmGraph
from segscore.graphs.ngrams import spellings
from segscore.lexicons.extended import extend_lexicon
from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.lm.ngrams import NgramModel, add_unigrams
from segscore.models.acoustic import AcousticModel, Missing
from segscore.models.model import Model
from segscore.records.utterances import Utterance
from segscore.settings.jobs import OpenVocabulary
from segscore.settings.training import Training
from segscore.text.letters import Alphabet, count_words, find_alphabet
from segscore.text.markup import strip_markup
from segscore.text.phone_transcripts import PhoneTranscripts, is_prose
from segscore.text.transcripts import is_tag, tokenise
from segscore.vocabulary.base import DecodingGraph, Vocabulary, WordSources
from segscore.vocabulary.guessing import Guesser, Speller
from segscore.vocabulary.hotwords import favour_words, read_hotwords
from segscore.vocabulary.language import LanguageSource
from segscore.vocabulary.lexicon_files import LexiconReader

logger = logging.getLogger(__name__)

_SMALL = 20_000  # words of a lexicon that may lean on the model's
_ALIGNING_GUESSES = 5  # of a word, for the audio to choose among
_TRAINING_GUESSES = 2
# A word of `extra_lexicon` that the language model lacks gets this many times an average word's
# probability, unless all such words together would have more than the most. A hotword gets an
# average word's, and then its bonus.
_TIMES_AVERAGE = 10
_MOST_ADDED = 0.05


class PronouncedVocabulary(Vocabulary):
    """Without a model, it holds the words that a new one is to be trained on.

    Attributes:
        base: The lexicon without `extra`.
        extra: The words of `extra_lexicon`.
        alphabet: The model's, or the one that was found in a new model's transcripts.
    """

    def __init__(
        self,
        model: AcousticModel | None,
        sources: WordSources,
        settings: OpenVocabulary | None = None,
    ) -> None:
        self._model = model
        self._sources = sources
        self.alphabet: Alphabet | None = model.alphabet if model else None
        self._guesser = Guesser(sources.pronouncing.guess, sources.cache, self.alphabet)
        self._files = files = LexiconReader(model, sources.reading, self._guesser, sources.cache)
        self.guesses = self._guesser.guesses
        lacking = Missing()
        if sources.pronouncing.extra_lexicon:
            if not (model or sources.lexicon):
                raise InputError("extra_lexicon= needs lexicon=")
            files.extra, lacking = files.read(sources.pronouncing.extra_lexicon)
        self.extra = files.extra
        self.base, missing = files.read(sources.lexicon)
        self.missing = missing | lacking
        self.lexicon = self.base.overlay(self.extra) if self.extra.entries else self.base
        self._is_list = sources.lexicon in files.lists  # which says all that may be recognised
        self._hotwords: list[str] = []
        if settings and settings.hotwords:
            self._add_hotwords(settings.hotwords, settings.hotword_weight)
        self._wanted = self._hotwords, list(self.extra.entries)  # even if the LM lacks them

    def require_language(self, language: LanguageSource) -> None:
        language.require_some()

    def build_graph(self, language: LanguageSource) -> DecodingGraph:
        if language.grammar:
            lexicon = self._add_grammar_words(language)
            graph = language.build_grammar_graph(lexicon)
            return DecodingGraph(graph, lexicon, len(lexicon.entries))
        lm_graph = self._fetch_lm_graph(language) if language.lm else None
        return DecodingGraph(lm_graph, self.lexicon, len(self.lexicon.entries))

    def list_sayable(self, language: LanguageSource) -> set[str] | None:
        if language.lm:
            return set(spellings(*self._read_lm(language)).values())
        if language.grammar:
            return language.build_grammar_graph(self._add_grammar_words(language)).words
        return None

    def read_transcripts(
        self, utterances: Sequence[Utterance], written_in: str, training: bool = False
    ) -> tuple[list[Utterance], Lexicon]:
        lexicon = self.lexicon
        if in_phones := self._read_phones(utterances, written_in, training):
            return in_phones

        texts = [each.text for each in utterances if each.text]
        labels: list[str] = []
        for text in texts:
            strip_markup(text, lexicon.find, labels)
        if labels:
            _tell(f"taken for labels or notes, not speech: {examples(dict.fromkeys(labels))}")
        sentences = (tokenise(text, lexicon) for text in texts)
        if training:
            made = self._choose_training_pronouncer(texts).transcripts(sentences, _TRAINING_GUESSES)
        else:
            made = self._pronouncer.transcripts(sentences, _ALIGNING_GUESSES, typos=True)
            if isinstance(self._pronouncer, Pronouncer):
                made = self._pronouncer.say_capitals(texts) | made
        return list(utterances), extend_lexicon(lexicon, made)

    def say_texts(self, texts: Sequence[str]) -> Lexicon:
        sentences = (tokenise(text, self.lexicon) for text in texts)
        made = self._pronouncer.transcripts(sentences, _ALIGNING_GUESSES)
        return extend_lexicon(self.lexicon, made)

    def read_for_training(
        self, utterances: Sequence[Utterance], written_in: str, settings: Training
    ) -> tuple[list[Utterance], Lexicon]:
        """As `read_transcripts`, for a new model. With no lexicon, letters are taken as phones."""
        if self.lexicon.entries:
            if settings.digraphs or settings.tones:
                raise InputError("digraphs= and tones= are for training with no lexicon")
            return self.read_transcripts(utterances, written_in, training=True)
        if settings.units != "phones":
            raise InputError(f"units={settings.units} needs lexicon=FILE")
        if in_phones := self._read_phones(utterances, written_in, training=True):
            return in_phones
        words = count_words(each.text for each in utterances if each.text)
        self.alphabet = find_alphabet(words, settings.digraphs, settings.tones)
        note("transcripts", self.alphabet.describe())
        return list(utterances), self.alphabet.make_lexicon(sorted(words))

    def digest_words(
        self, language: LanguageSource | None, transcribed: Sequence[Utterance] = ()
    ) -> Digests:
        yield "lexicon", self.lexicon.digest
        if any(self._wanted) and language and language.lm:
            yield "added words", hashlib.sha256(ascii(self._wanted).encode()).hexdigest()

    def restore_lexicon(self, model: Model, used: Lexicon | None) -> Model:
        """Return a new model without the numerals and phones of the lexicon that training `used`.

        It keeps the guesses, and the alphabet if it was trained on letters.
        """
        if self.alphabet and not self._model:
            heard = tuple(phone for phone in self.alphabet.phones if phone in model.phones)
            return dataclasses.replace(model, alphabet=Alphabet(heard, self.alphabet.tones))
        given = self.lexicon.entries
        if not (used and given) or used is self.lexicon or model.whole_words:
            return model
        if not given.keys() <= used.entries.keys():  # its transcripts were all phones
            return dataclasses.replace(model, lexicon=model.fit_lexicon(self.lexicon)[0])
        kept = {w: v for w, v in model.lexicon.entries.items() if w in given or w in self.guesses}
        changed = Lexicon(
            {w: v for w, v in given.items() if w in kept and v is not used.entries[w]}
        )
        restored = model.fit_lexicon(changed)[0].entries
        return dataclasses.replace(model, lexicon=Lexicon(kept | restored))

    def _read_phones(
        self, utterances: Sequence[Utterance], written_in: str, training: bool
    ) -> tuple[list[Utterance], Lexicon] | None:
        """If the corpus is written in phones, return it as words, with their lexicon."""
        if written_in == "words" or (written_in == "auto" and is_prose(utterances)):
            return None
        phones = (self._model or self.lexicon).phones
        transcripts = PhoneTranscripts(utterances, phones)
        if written_in == "auto":
            if self.alphabet or not transcripts.are_likely(self.lexicon, self._measure_seconds):
                return None
            _tell("the transcripts were read as phones; transcripts=words reads them as words")
        # A new model's words are then its phones, so that it can recognise any string of them.
        rewritten, lexicon = transcripts.make_words(singly=training)
        if not lexicon.entries:
            raise InputError(f"transcripts=phones, but they have none of {examples(phones)}")
        return rewritten, lexicon

    def _measure_seconds(self, utterance: Utterance) -> float | None:
        if utterance.end is not None:
            return utterance.end - utterance.start
        try:
            return measure_recording(utterance, self._sources.reading) - utterance.start
        except InputError:  # which is reported when the utterance is searched
            return None

    @functools.cached_property
    def _pronouncer(self) -> Pronouncer | Speller:
        settled = set(map(self.lexicon.find, self.extra.entries))
        return self._guesser.make_pronouncer(self.lexicon, self._choose_teacher, settled)

    def _choose_training_pronouncer(self, texts: Sequence[str]) -> Pronouncer | Speller:
        """Guessing every word would hide that the lexicon is the wrong one."""
        words = (word for text in texts for word in tokenise(text, self.lexicon))
        if self.alphabet or any(word in self.lexicon.entries for word in words):
            return self._pronouncer
        return Pronouncer(self.lexicon, self._choose_teacher, None, self.guesses)

    def _choose_teacher(self) -> Lexicon:
        """Return the lexicon to learn spelling from. A small one may lean on the model's.

        It never has `extra`, so that a correction does not mean learning again.
        """
        own, known = self.base.entries, self._files.list_known()
        if not (self._sources.lexicon and known and len(own) < _SMALL):
            return self.base
        wider = known[0]()
        shared = sum(wider.find(word) is not None for word in own)
        similar = 3 * shared >= 2 * len(own) or self._is_list
        return wider if similar and len(wider.entries) > len(own) else self.base

    def _fetch_lm_graph(self, language: LanguageSource) -> LmGraph:
        """Its guesses are cached with it, so a job that finds it there learns no spelling."""
        assert self._model
        context = self._model.context

        def build() -> Arrays:
            before = set(self.guesses)
            graph = LmGraph.build(*self._read_lm(language), context)
            made = {w: [v.phones for v in self.guesses[w]] for w in self.guesses.keys() - before}
            return graph.arrays | {"guesses": pack_json(made)}

        def describe() -> object:
            topology = context.slots, context.across_words, context.pause_cost
            teacher = self.base.digest if self.extra.entries else None
            guessing = self._guesser.enabled, self._is_list, teacher, repr(self.alphabet)
            return self.lexicon.digest, topology, guessing, self._wanted

        arrays = language.fetch_lm_graph(build, describe, self._sources.cache)
        for word, ways in unpack_json(arrays["guesses"]).items():
            self.guesses[word] = tuple(Pronunciation(tuple(phones)) for phones in ways)
        return LmGraph(arrays)

    def _add_hotwords(self, file: Path, bonus: float) -> None:
        known = self.lexicon
        words = read_hotwords(file, self._sources.reading.encoding, lambda t: tokenise(t, known))
        guessed = self._guesser.make_pronouncer(known, self._choose_teacher).words(words)
        self.lexicon = favour_words(extend_lexicon(known, guessed), words, bonus)
        self._hotwords = list(filter(self.lexicon.find, words))
        if unsaid := [word for word in words if not self.lexicon.find(word)]:
            message = "%s: these have no pronunciation, so give them in extra_lexicon: %s"
            logger.warning(message, file, examples(unsaid))

    def _read_lm(self, language: LanguageSource) -> tuple[NgramModel, Lexicon]:
        """Return the language model with the user's own words, and a lexicon of all its words."""
        assert language.lm
        lm = language.lm.read(self.lexicon)
        lexicon = self._add_lm_words(lm)
        for words, times in zip(self._wanted, (1, _TIMES_AVERAGE), strict=True):
            wanted = {lexicon.find(word) or word for word in words if not is_tag(word)}
            if wanted and (new := sorted(wanted - set(map(lexicon.find, lm.vocabulary)))):
                share = min(times / len(lm.vocabulary), _MOST_ADDED / len(new))
                lm = add_unigrams(lm, new, math.log(share))
        return lm, lexicon

    def _add_lm_words(self, lm: NgramModel) -> Lexicon:
        """A lexicon that lacks most of its words is meant to limit them, or is the wrong one."""
        unknown = [w for w in lm.vocabulary if not self.lexicon.find(w) and not is_tag(w)]
        spells = self.alphabet and not self._sources.lexicon
        limits = 2 * len(unknown) > len(lm.vocabulary) and not spells
        return self.lexicon if limits else self._add_words(unknown)

    def _add_grammar_words(self, language: LanguageSource) -> Lexicon:
        lexicon = self.lexicon
        texts = [t for t in language.list_grammar_texts() if not lexicon.find("_".join(t.split()))]
        return self._add_words([word for text in texts for word in tokenise(text, lexicon)])

    def _add_words(self, words: Iterable[str]) -> Lexicon:
        """Return the lexicon with a guess for each word, in the case of the lexicon's own."""
        if self._is_list:
            return self.lexicon
        sample = "".join(itertools.islice(filter(str.isalpha, self.base.entries), 1000))
        set_case = str.lower if sample.islower() else str.upper if sample.isupper() else str
        pronouncer = self._guesser.make_pronouncer(self.lexicon, lambda: self.base)
        return extend_lexicon(self.lexicon, pronouncer.words(map(set_case, words)))


def _tell(how: str) -> None:
    """Say how the transcripts were read."""
    logger.info("%s", how)
    note("transcripts", how)
