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
from segscore.lexicons.derived import digest_lexicon
from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.lexicons.tokens import TokenSet
from segscore.lexicons.word_lists import has_bare_words, read_list_lines
from segscore.lm.ngrams import END, START, UNKNOWN, add_unknown
from segscore.models.acoustic import Missing
from segscore.models.context import ANY_TOKENS, ContextDependency
from segscore.records.utterances import Utterance
from segscore.settings.jobs import OpenVocabulary
from segscore.settings.runtime import Reading
from segscore.text.english import reads_as_english
from segscore.text.spoken_forms import build_spoken_forms
from segscore.text.transcripts import tokenise
from segscore.vocabulary.base import DecodingGraph, Vocabulary, WordSources
from segscore.vocabulary.language import LanguageSource
from segscore.vocabulary.lexicon_files import open_lexicon

logger = logging.getLogger(__name__)

_ANY_WORD = {UNKNOWN: (Pronunciation(ANY_TOKENS),)}
_IN_LEXICONS = re.compile(r"\D{1,2}\d?|[01]\.\d+")  # a phone, or a probability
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
        files = [file for file in (sources.lexicon, sources.pronouncing.extra_lexicon) if file]
        self._lists = [_read_list(tokens, file, sources.reading, self.missing) for file in files]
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

        def say(token: str, word: str) -> tuple[Pronunciation, ...]:
            if word == ITSELF:
                return lexicon.entries.get(token, ())
            return tuple(map(Pronunciation, self._tokens.spellings(word.rstrip("."))))

        entries = dict(lexicon.entries)
        for token, places in collect_contexts(sentences, lexicon.entries).items():
            pattern = make_english_pattern(token, places)
            if pattern and (forms := build_spoken_forms(pattern, functools.partial(say, token))):
                entries[token] = forms
        return list(utterances), Lexicon(entries)

    def digest_words(
        self, language: LanguageSource | None, transcribed: Sequence[Utterance] = ()
    ) -> Digests:
        texts = language.list_grammar_texts() if language else [u.text or "" for u in transcribed]
        # The same words limit a decode if they are its lexicon, and otherwise only add to it.
        key = "extra_lexicon" if language and not self._sources.lexicon else "lexicon"
        yield key, digest_lexicon(self._make_lexicon(texts))

    def _read_hotwords(self, file: Path) -> list[str]:
        lines = read_list_lines(file, self._sources.reading.encoding)
        words = list(_split_words(self._tokens, (text for _, text in lines)))
        if not words:
            raise InputError("it lists no words", file)
        return words

    def _make_lexicon(self, texts: Iterable[str]) -> Lexicon:
        """Spell the words of `texts`, lay the user's lists over them, and favour the hotwords."""
        lexicon = _spell_words(self._tokens, _split_words(self._tokens, texts))
        for listed in self._lists:
            lexicon = lexicon.overlay(listed)
        known = {name: lexicon.entries[name] for name in map(lexicon.find, self._hotwords) if name}
        new = (word for word in self._hotwords if not lexicon.find(word))
        favoured = known | _spell_words(self._tokens, new, self.missing).entries
        bonus = self._settings.hotword_weight
        raised = {w: tuple(Pronunciation(p, x + bonus) for p, x in v) for w, v in favoured.items()}
        return Lexicon(lexicon.entries | raised)

    def _fetch_lm_graph(self, language: LanguageSource) -> LmGraph:
        assert language.lm
        tokens, file, given = self._tokens, language.lm, self.lexicon
        limited = bool(self._sources.lexicon)
        open_ended = self._settings.oov_penalty < math.inf

        def build() -> Arrays:
            lm = add_unknown(file.read(_list_characters(tokens).overlay(given)), _LEAST_UNKNOWN)
            listed = (word for word in lm.vocabulary if word not in (START, END, UNKNOWN))
            own = _spell_words(tokens, () if limited else (w for w in listed if not given.find(w)))
            if not (own.entries or given.entries):
                raise _refuse_words(tokens, Path(file.path))
            lexicon = Lexicon(own.entries | given.entries | (_ANY_WORD if open_ended else {}))
            return LmGraph.build(lm, lexicon, self._context).arrays

        def describe() -> object:
            return digest_lexicon(given), tokens.names, tokens.blank, limited, open_ended

        arrays = language.fetch_lm_graph(build, describe, self._sources.cache)
        return LmGraph(arrays, spelling_cost=self._settings.oov_penalty)


def _refuse_words(tokens: TokenSet, file: Path | None) -> InputError:
    cause = f"none of its words can be spelt in the model's tokens: {examples(tokens.columns)}"
    return InputError(cause, file)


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
            return Lexicon({w: _strip_separator(v, tokens) for w, v in given.entries.items()})
        lacking = examples(phone for phone in given.phones if phone not in tokens.columns)
        logger.warning("the lexicon's phones are not tokens (%s), so its words are spelt", lacking)
        lexicon = _spell_words(tokens, given.entries, missing)
    if not lexicon.entries:
        raise _refuse_words(tokens, file if isinstance(file, Path) else None)
    return lexicon


def _strip_separator(
    variants: Sequence[Pronunciation], tokens: TokenSet
) -> tuple[Pronunciation, ...]:
    """Flashlight's lexicons end each word with the separator, which the graph has already."""
    return tuple(
        Pronunciation(
            phones[:-1] if phones[1:] and phones[-1] == tokens.separator else phones, weight
        )
        for phones, weight in variants
    )
