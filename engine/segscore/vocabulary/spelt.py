"""The words of a CTC model. None needs a pronunciation: each is spelt in the model's tokens."""

import functools
import logging
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from segscore.errors import InputError, examples
from segscore.formats.digests import Digests
from segscore.formats.store import Arrays
from segscore.g2p.pronouncer import ITSELF, collect_contexts, make_english_pattern
from segscore.graphs.labels import Word
from segscore.graphs.lm_graph import LmGraph
from segscore.graphs.words import WordArc, WordGraph
from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.lexicons.tokens import TokenSet, token_text
from segscore.lexicons.word_lists import has_bare_words, read_list_lines
from segscore.lm.ngrams import END, START, UNKNOWN, add_unknown
from segscore.models.acoustic import Missing
from segscore.models.context import ANY_TOKENS, ContextDependency
from segscore.models.ctc import LETTER_LM_WEIGHT, choose_lm_weight
from segscore.records.utterances import Utterance
from segscore.settings.jobs import OpenVocabulary
from segscore.settings.runtime import Reading
from segscore.text.english import reads_as_english
from segscore.text.phones import is_arpabet, is_ipa
from segscore.text.spoken_forms import build_spoken_forms
from segscore.text.transcripts import tokenise
from segscore.vocabulary.base import DecodingGraph, Vocabulary, WordSources
from segscore.vocabulary.hotwords import favour_words, read_hotwords
from segscore.vocabulary.language import LanguageSource
from segscore.vocabulary.lexicon_files import open_lexicon

logger = logging.getLogger(__name__)

_ANY_WORD = {UNKNOWN: (Pronunciation(ANY_TOKENS),)}
_IN_LEXICONS = re.compile(r"\D{1,2}\d?|[01]\.\d+")  # a phone, or a probability
_ONLY_IPA = frozenset("ɪʌɹɚɝʃʒθðɡɾɑɐʁːˈ")  # an alphabet may have one or two of them
_MOST_PHONES = 1000  # a longer list with IPA's letters is one of all the world's alphabets
_SAMPLED_WORDS = 200
_LEAST_UNKNOWN = math.log(1e-4)  # toolkits give <unk> next to nothing if their text had none


class SpeltVocabulary(Vocabulary):
    """Any word that the tokens can spell. `lexicon=` limits a decode to its own words."""

    def __init__(
        self,
        tokens: TokenSet,
        context: ContextDependency,
        sources: WordSources,
        settings: OpenVocabulary,
    ) -> None:
        self._tokens = tokens
        self._context = context
        self._sources = sources
        self._settings = settings
        self.missing = {}
        self.guesses = {}
        self._lists = self._read_lists()
        self._hotwords = self._read_hotwords(settings.hotwords) if settings.hotwords else []
        self.lexicon = self._make_lexicon(())
        if self.missing:
            lacking = examples(sorted({char for chars in self.missing.values() for char in chars}))
            message = "%d words are left out, since the model lacks their characters (%s): %s"
            logger.warning(message, len(self.missing), lacking, examples(self.missing))

    def require_language(self, language: LanguageSource) -> None:
        if language.isolated and not self._lists:
            raise InputError("isolated=true needs the words to choose from: give lexicon=FILE")

    def build_graph(self, language: LanguageSource) -> DecodingGraph:
        """With no language model, grammar or `lexicon=`, anything may be said."""
        lexicon = self._make_lexicon(language.list_grammar_texts())
        size = len(lexicon.entries.keys() - {UNKNOWN})
        if language.grammar:
            return DecodingGraph(language.build_grammar_graph(lexicon), lexicon, size)
        if language.lm:
            graph = self._fetch_lm_graph(language)
            words = {each.word for each in graph.symbols if isinstance(each, Word)}
            return DecodingGraph(graph, lexicon, len(words - {UNKNOWN}))
        if language.isolated:
            return DecodingGraph(None, lexicon, size)
        if not self._sources.lexicon:
            lexicon = Lexicon(lexicon.entries | _ANY_WORD)
        loop = WordGraph(1, [WordArc(0, 0, word) for word in lexicon.entries], {0: 0.0})
        return DecodingGraph(loop, lexicon, size)

    def list_sayable(self, language: LanguageSource) -> set[str] | None:
        self.build_graph(language)
        return None

    def read_transcripts(
        self, utterances: Sequence[Utterance], written_in: str
    ) -> tuple[list[Utterance], Lexicon]:
        """English numerals and abbreviations get their spoken forms."""
        texts = [each.text for each in utterances if each.text]
        lexicon = self._make_lexicon(texts)
        sentences = [tokenise(text, lexicon) for text in texts]
        if not reads_as_english(word for words in sentences for word in words):
            return list(utterances), lexicon
        return list(utterances), self._add_spoken_forms(lexicon, sentences)

    def say_texts(self, texts: Sequence[str]) -> Lexicon:
        """A few words do not show their language, so it is English if the tokens' letters are."""
        lexicon = self._make_lexicon(texts)
        if not token_text(self._tokens.columns).isascii():
            return lexicon
        return self._add_spoken_forms(lexicon, [tokenise(text, lexicon) for text in texts])

    def _add_spoken_forms(self, lexicon: Lexicon, sentences: Sequence[Sequence[str]]) -> Lexicon:
        def say(token: str, word: str) -> tuple[Pronunciation, ...]:
            if word == ITSELF:
                return lexicon.entries.get(token, ())
            return tuple(map(Pronunciation, self._tokens.spellings(word.rstrip("."))))

        entries = dict(lexicon.entries)
        for token, places in collect_contexts(sentences, lexicon.entries).items():
            pattern = make_english_pattern(token, places)
            if pattern and (forms := build_spoken_forms(pattern, functools.partial(say, token))):
                entries[token] = forms
        return Lexicon(entries)

    def digest_words(
        self, language: LanguageSource | None, transcribed: Sequence[Utterance] = ()
    ) -> Digests:
        texts = language.list_grammar_texts() if language else [u.text or "" for u in transcribed]
        # The same words limit a decode if they are its lexicon, and otherwise only add to it.
        key = "extra_lexicon" if language and not self._sources.lexicon else "lexicon"
        yield key, self._make_lexicon(texts).digest

    def _read_lists(self) -> list[Lexicon]:
        sources = self._sources
        files = filter(None, (sources.lexicon, sources.pronouncing.extra_lexicon))
        return [_read_list(self._tokens, file, sources.reading, self.missing) for file in files]

    def _write_words(self, words: Iterable[str], missing: Missing | None = None) -> Lexicon:
        """Write words in the model's tokens. Phones can spell only what is written in phones."""
        words = list(words)
        if words and are_phones(self._tokens):
            unlisted = [w for w in words if not any(each.find(w) for each in self._lists)]
            ordinary = [w for w in unlisted if not (w in self._tokens.columns or is_ipa([w]))]
            if 2 * len(ordinary) > len(words):
                cause = f"the model's tokens are phones, which cannot spell {examples(ordinary)}"
                raise InputError(f"{cause}. Give lexicon=FILE, or lexicon=cmudict for English")
        return _spell_words(self._tokens, words, missing)

    def _read_hotwords(self, file: Path) -> list[str]:
        encoding = self._sources.reading.encoding
        return read_hotwords(file, encoding, lambda text: _split_words(self._tokens, [text]))

    def _make_lexicon(self, texts: Iterable[str]) -> Lexicon:
        """Spell the words of `texts`, lay the user's lists over them, and favour the hotwords."""
        lexicon = self._write_words(_split_words(self._tokens, texts))
        for listed in self._lists:
            lexicon = lexicon.overlay(listed)
        new = (word for word in self._hotwords if not lexicon.find(word))
        lexicon = Lexicon(lexicon.entries | self._write_words(new, self.missing).entries)
        # The search multiplies it by `lm_weight`, whose lower default must not weaken it.
        bonus = self._settings.hotword_weight * (LETTER_LM_WEIGHT / choose_lm_weight(self._tokens))
        return favour_words(lexicon, self._hotwords, bonus)

    def _fetch_lm_graph(self, language: LanguageSource) -> LmGraph:
        assert language.lm
        tokens, file, given = self._tokens, language.lm, self.lexicon
        limited = bool(self._sources.lexicon)
        penalty = self._settings.oov_penalty
        if limited and (are_phones(tokens) or not _has_spellings(self._lists[0], tokens)):
            penalty = math.inf  # a string of phones is no word
        open_ended = penalty < math.inf

        def build() -> Arrays:
            lm = add_unknown(file.read(_list_characters(tokens).overlay(given)), _LEAST_UNKNOWN)
            listed = (word for word in lm.vocabulary if word not in (START, END, UNKNOWN))
            own = self._write_words(() if limited else (w for w in listed if not given.find(w)))
            if not (own.entries or given.entries):
                raise _refuse_words(tokens, Path(file.path))
            lexicon = Lexicon(own.entries | given.entries | (_ANY_WORD if open_ended else {}))
            return LmGraph.build(lm, lexicon, self._context).arrays

        def describe() -> object:
            return given.digest, tokens.names, tokens.blank, limited, open_ended

        arrays = language.fetch_lm_graph(build, describe, self._sources.cache)
        return LmGraph(arrays, spelling_cost=penalty)


def are_phones(tokens: TokenSet) -> bool:
    """Whether the tokens are IPA or ARPAbet, in which words are pronounced and not spelt."""
    names = [name for name in tokens.columns if name != tokens.separator]
    if tokens.has_subwords or len(names) > _MOST_PHONES:
        return False
    return len(_ONLY_IPA.intersection("".join(names))) >= 3 or is_arpabet(names)


def _refuse_words(tokens: TokenSet, file: Path | None) -> InputError:
    cause = f"none of its words can be spelt in the model's tokens: {examples(tokens.columns)}"
    return InputError(cause, file)


def _has_spellings(lexicon: Lexicon, tokens: TokenSet) -> bool:
    """Whether its entries are mostly the words' own letters, and not their pronunciations."""
    step = len(lexicon.entries) // _SAMPLED_WORDS + 1
    sample = list(lexicon.entries.items())[::step]
    spelt = sum(
        token_text(variants[0].phones) in map(token_text, tokens.spellings(word))
        for word, variants in sample
    )
    return 2 * spelt >= len(sample)


def _list_characters(tokens: TokenSet) -> Lexicon:
    """Where no token marks a word's edge, text without spaces is divided into tokens."""
    return _spell_words(tokens, () if tokens.divides_words else tokens.columns)


def _split_words(tokens: TokenSet, texts: Iterable[str]) -> Iterator[str]:
    characters = _list_characters(tokens)
    for text in texts:
        for word in tokenise(text, characters if characters.entries else None):
            # A hyphen that the model cannot write divides two words.
            yield from [word] if "-" in tokens.columns else filter(None, word.split("-"))


def _spell_words(tokens: TokenSet, words: Iterable[str], missing: Missing | None = None) -> Lexicon:
    entries = {}
    for word in dict.fromkeys(words):
        if spellings := tokens.spellings(word):
            entries[word] = tuple(map(Pronunciation, spellings))
        elif missing is not None:
            missing[word] = tuple(sorted({c for c in word if not tokens.spellings(c)} - {"_"}))
    return Lexicon(entries)


def _read_list(
    tokens: TokenSet, file: Path | Lexicon, reading: Reading, missing: Missing
) -> Lexicon:
    """A list of words and phrases; or a lexicon, whose phones are used if they are tokens."""
    lines = []
    if isinstance(file, Path) and file.is_absolute():  # a relative path is `cmudict`
        lines = list(read_list_lines(file, reading.encoding))
    later = [field for _, text in lines for field in text.split()[1:]]
    phones = sum(field in tokens.columns or bool(_IN_LEXICONS.fullmatch(field)) for field in later)
    if lines and (has_bare_words(lines) or phones < 0.9 * len(later)):
        lexicon = _spell_words(tokens, ("_".join(text.split()) for _, text in lines), missing)
    else:
        given = open_lexicon(file, reading)
        if set(given.phones) <= tokens.columns.keys():
            return strip_separators(given, tokens)
        lacking = examples(phone for phone in given.phones if phone not in tokens.columns)
        logger.warning("the lexicon's phones are not tokens (%s), so its words are spelt", lacking)
        lexicon = _spell_words(tokens, given.entries, missing)
    if not lexicon.entries:
        raise _refuse_words(tokens, file if isinstance(file, Path) else None)
    return lexicon


def strip_separators(lexicon: Lexicon, tokens: TokenSet) -> Lexicon:
    """Flashlight's lexicons end each word with the separator, which the graph has already."""

    def strip(variant: Pronunciation) -> Pronunciation:
        phones, weight = variant
        closed = len(phones) > 1 and phones[-1] == tokens.separator
        return Pronunciation(phones[:-1], weight) if closed else variant

    entries = dict(lexicon.entries)
    for word, variants in lexicon.entries.items():
        if (stripped := tuple(map(strip, variants))) != variants:
            entries[word] = stripped
    return Lexicon(entries)
