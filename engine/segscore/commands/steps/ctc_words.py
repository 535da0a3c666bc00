"""The words of a job with a CTC model. None needs a pronunciation: each is spelt in its tokens."""

import dataclasses
import functools
import logging
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from segscore.commands.steps.inputs import lexicon_digest
from segscore.commands.steps.language import LEAST_CACHED, Source
from segscore.commands.steps.lexicons import Missing, open_lexicon
from segscore.errors import InputError, examples
from segscore.formats.jsgf import Grammar
from segscore.g2p.pronouncer import ITSELF, collect_contexts, english_pattern
from segscore.graphs.grammars import grammar_graph, grammar_words
from segscore.graphs.graph_cache import cached_graph
from segscore.graphs.labels import Word
from segscore.graphs.lm_graph import LmGraph
from segscore.graphs.words import WordArc, WordGraph
from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.lexicons.tokens import TokenSet
from segscore.lexicons.word_lists import has_bare_words, list_lines
from segscore.lm.loading import LanguageModelFile
from segscore.lm.ngrams import END, START, UNKNOWN, with_unknown
from segscore.models.context import ANY_TOKENS
from segscore.models.ctc import CtcModel
from segscore.records.utterances import Utterance
from segscore.runtime.options.config import Config
from segscore.settings.jobs import OpenVocabulary
from segscore.settings.runtime import Reading
from segscore.text.english import reads_as_english
from segscore.text.spoken_forms import build_spoken_forms
from segscore.text.transcripts import tokenise

logger = logging.getLogger(__name__)

_ANY_WORD = {UNKNOWN: (Pronunciation(ANY_TOKENS),)}
_IN_LEXICONS = re.compile(r"\D{1,2}\d?|[01]\.\d+")  # a phone, or a probability
_LEAST_UNKNOWN = math.log(1e-4)  # toolkits give <unk> next to nothing if their text had none


def job_lexicon(
    model: CtcModel, config: Config, source: Source = None, transcribed: Sequence[Utterance] = ()
) -> tuple[Lexicon, Missing]:
    """The words of the job's lists, grammar and transcripts, and those that cannot be spelt."""
    tokens, reading, missing = model.tokens, config.pick(Reading), Missing()
    texts = grammar_words(source) if isinstance(source, Grammar) else [u.text for u in transcribed]
    lexicon = _spelt(tokens, _words(tokens, filter(None, texts)))
    if config["lexicon"]:
        lexicon = lexicon.overlaid(_listed(tokens, config["lexicon"], reading, missing))
    if config["extra_lexicon"]:
        lexicon = lexicon.overlaid(_listed(tokens, config["extra_lexicon"], reading, missing))
    if config.values.get("isolated") and not lexicon.entries:
        raise InputError("isolated=true needs the words to choose from: give lexicon=FILE")
    if hotwords := config.values.get("hotwords"):
        lexicon = _favouring(lexicon, tokens, hotwords, config, missing)
    if missing:
        lacking = examples(sorted({char for chars in missing.values() for char in chars}))
        message = "%d words are left out, since the model lacks their characters (%s): %s"
        logger.warning(message, len(missing), lacking, examples(missing))
    return lexicon, missing


def with_numerals(model: CtcModel, lexicon: Lexicon, utterances: Sequence[Utterance]) -> Lexicon:
    """With the spoken forms of the transcripts' numerals and abbreviations, if they are English."""
    sentences = [tokenise(each.text, lexicon) for each in utterances if each.text]
    if not reads_as_english(word for words in sentences for word in words):
        return lexicon

    def say(token: str, word: str) -> tuple[Pronunciation, ...]:
        if word == ITSELF:
            return lexicon.entries.get(token, ())
        return tuple(map(Pronunciation, model.tokens.spellings(word.rstrip("."))))

    entries = dict(lexicon.entries)
    for token, places in collect_contexts(sentences, lexicon.entries).items():
        pattern = english_pattern(token, places)
        if pattern and (forms := build_spoken_forms(pattern, functools.partial(say, token))):
            entries[token] = forms
    return Lexicon(entries)


def job_graph(
    model: CtcModel, config: Config, source: Source, lexicon: Lexicon
) -> tuple[LmGraph | WordGraph | None, Lexicon]:
    """With no language model, grammar or `lexicon=`, anything may be said."""
    penalty = config.pick(OpenVocabulary).oov_penalty
    if isinstance(source, Grammar):
        return grammar_graph(source, lexicon, config["rule"], config["grammar_depth"]), lexicon
    if source:
        graph = _lm_graph(model, source, lexicon, penalty < math.inf, config)
        return dataclasses.replace(graph, spelling_cost=penalty), lexicon
    if config["isolated"]:
        return None, lexicon
    if not config["lexicon"]:
        lexicon = Lexicon(lexicon.entries | _ANY_WORD)
    return WordGraph(1, [WordArc(0, 0, word) for word in lexicon.entries], {0: 0.0}), lexicon


def vocabulary(graph: LmGraph | WordGraph | None, lexicon: Lexicon) -> int:
    """How many words are known, and need not be spelt out."""
    if isinstance(graph, LmGraph):
        return len({each.word for each in graph.symbols if isinstance(each, Word)} - {UNKNOWN})
    return len(lexicon.entries.keys() - {UNKNOWN})


def _lm_graph(
    model: CtcModel, file: LanguageModelFile, given: Lexicon, open_ended: bool, config: Config
) -> LmGraph:
    tokens, limited = model.tokens, bool(config["lexicon"])

    def build() -> LmGraph:
        lm = with_unknown(file.read(_characters(tokens).overlaid(given)), _LEAST_UNKNOWN)
        listed = (word for word in lm.vocabulary if word not in (START, END, UNKNOWN))
        own = _spelt(tokens, () if limited else (w for w in listed if not given.find(w)))
        if not (own.entries or given.entries):
            cause = (
                f"none of its words can be spelt in the model's tokens: {examples(tokens.columns)}"
            )
            raise InputError(cause, file.path)
        lexicon = Lexicon(own.entries | given.entries | (_ANY_WORD if open_ended else {}))
        return LmGraph.build(lm, lexicon, model.context)

    if not config["cache"] and Path(file.path).stat().st_size < LEAST_CACHED:
        return build()
    inputs = [file.digest(), lexicon_digest(given), tokens.names, tokens.blank, limited, open_ended]
    return cached_graph(build, inputs, str(file.path), config["cache"])


def _characters(tokens: TokenSet) -> Lexicon:
    """Where no token marks a word's edge, text without spaces is divided into tokens."""
    return _spelt(tokens, () if tokens.divides_words else tokens.columns)


def _words(tokens: TokenSet, texts: Iterable[str]) -> Iterator[str]:
    characters = _characters(tokens)
    for text in texts:
        for word in tokenise(text, characters if characters.entries else None):
            # A hyphen that the model cannot write divides two words.
            yield from [word] if "-" in tokens.columns else filter(None, word.split("-"))


def _spelt(tokens: TokenSet, words: Iterable[str], missing: Missing | None = None) -> Lexicon:
    entries = {}
    for word in dict.fromkeys(words):
        if spellings := tokens.spellings(word):
            entries[word] = tuple(map(Pronunciation, spellings))
        elif missing is not None:
            missing[word] = tuple(sorted({c for c in word if not tokens.spellings(c)} - {"_"}))
    return Lexicon(entries)


def _listed(tokens: TokenSet, file: Path | Lexicon, reading: Reading, missing: Missing) -> Lexicon:
    """A list of words and phrases; or a lexicon, whose phones are used if they are tokens."""
    lines = []
    if isinstance(file, Path) and file.is_absolute():  # a relative path is `cmudict`
        lines = list(list_lines(file, reading.encoding))
    later = [field for _, text in lines for field in text.split()[1:]]
    phones = sum(field in tokens.columns or bool(_IN_LEXICONS.fullmatch(field)) for field in later)
    if lines and (has_bare_words(lines) or phones < 0.9 * len(later)):
        lexicon = _spelt(tokens, ("_".join(text.split()) for _, text in lines), missing)
    else:
        given = open_lexicon(file, reading)
        if set(given.phones) <= tokens.columns.keys():
            return Lexicon({w: _unseparated(v, tokens) for w, v in given.entries.items()})
        lacking = examples(phone for phone in given.phones if phone not in tokens.columns)
        logger.warning("the lexicon's phones are not tokens (%s), so its words are spelt", lacking)
        lexicon = _spelt(tokens, given.entries, missing)
    if not lexicon.entries:
        cause = f"none of its words can be spelt in the model's tokens: {examples(tokens.columns)}"
        raise InputError(cause, file if isinstance(file, Path) else None)
    return lexicon


def _unseparated(variants: Sequence[Pronunciation], tokens: TokenSet) -> tuple[Pronunciation, ...]:
    """Flashlight's lexicons end each word with the separator, which the graph has already."""
    return tuple(
        Pronunciation(
            phones[:-1] if phones[1:] and phones[-1] == tokens.separator else phones, weight
        )
        for phones, weight in variants
    )


def _favouring(
    lexicon: Lexicon, tokens: TokenSet, file: Path, config: Config, missing: Missing
) -> Lexicon:
    words = list(_words(tokens, (text for _, text in list_lines(file, config["encoding"]))))
    if not words:
        raise InputError("it lists no words", file)
    known = {name: lexicon.entries[name] for word in words if (name := lexicon.find(word))}
    entries = known | _spelt(tokens, (w for w in words if not lexicon.find(w)), missing).entries
    bonus = config["hotword_weight"]
    raised = {w: tuple(Pronunciation(p, x + bonus) for p, x in v) for w, v in entries.items()}
    return Lexicon(lexicon.entries | raised)
