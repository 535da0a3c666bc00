"""What may be said: a language model, a grammar or any one word, opened and made into a graph."""

import json
import os
from pathlib import Path

import numpy as np

from segscore.commands.steps.guessing import JobWords
from segscore.commands.steps.inputs import lexicon_digest
from segscore.errors import InputError
from segscore.formats.jsgf import Grammar, read_jsgf
from segscore.graphs.grammars import grammar_graph, grammar_words
from segscore.graphs.graph_cache import cached_graph
from segscore.graphs.lm_graph import LmGraph
from segscore.graphs.ngrams import spellings
from segscore.graphs.words import WordGraph
from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.lm.loading import LanguageModelFile
from segscore.lm.ngrams import NgramModel
from segscore.models.context import ContextDependency
from segscore.runtime.options.config import Config
from segscore.settings.jobs import Language
from segscore.settings.runtime import Reading
from segscore.text.transcripts import is_tag, tokenise

Source = LanguageModelFile | Grammar | None  # None means any one word
LEAST_CACHED = 2**16  # bytes of a language model; a smaller one is built as soon as it is loaded


def read_language(config: Config, optional: bool = False) -> Source:
    """A language model is only named here. It is read when its graph is needed and not cached."""
    language, reading = config.pick(Language), config.pick(Reading)
    if config["preselect"] and not language.isolated:
        raise InputError("preselect needs isolated=true")
    if language.lm:
        return LanguageModelFile(language.lm, None, reading.encoding)
    if language.lm_text:
        return LanguageModelFile(language.lm_text, language.lm_order, reading.encoding)
    if language.grammar:
        return read_jsgf(language.grammar, reading.encoding)
    if not (language.isolated or optional):
        raise InputError(
            "decoding needs one of lm=FILE, lm_text=FILE, grammar=FILE and isolated=true"
        )
    return None


def language_graph(
    source: Source, config: Config, words: JobWords, context: ContextDependency
) -> tuple[LmGraph | WordGraph | None, Lexicon]:
    """The graph, and the lexicon that a word graph is to be compiled with."""
    if isinstance(source, LanguageModelFile):
        return lm_graph(source, words, context, config["cache"]), words.lexicon
    if source is None:
        return None, words.lexicon
    lexicon = _for_grammar(source, words)
    return grammar_graph(source, lexicon, config["rule"], config["grammar_depth"]), lexicon


def lm_graph(
    lm: LanguageModelFile, words: JobWords, context: ContextDependency, cache: Path | None
) -> LmGraph:
    """Its guesses are cached with it, so a job that finds it there learns no spelling."""

    def build() -> LmGraph:
        model, before = lm.read(words.lexicon), set(words.guesses)
        graph = LmGraph.build(model, _for_lm(model, words), context)
        made = {w: [v.phones for v in ways] for w, ways in words.guesses.items() if w not in before}
        return LmGraph(graph.arrays | {"guesses": np.frombuffer(json.dumps(made).encode(), "u1")})

    if not cache and os.path.getsize(lm.path) < LEAST_CACHED:
        return build()
    topology = context.slots, context.across_words, context.pause_cost
    inputs = [lm.digest(), lexicon_digest(words.lexicon), topology, words.identity()]
    graph = cached_graph(build, inputs, str(lm.path), cache)
    for word, ways in json.loads(graph.arrays["guesses"].tobytes()).items():
        words.guesses[word] = tuple(Pronunciation(tuple(phones)) for phones in ways)
    return graph


def sayable_words(source: Source, config: Config, words: JobWords | None) -> set[str] | None:
    """The words that `source` allows; None is all. It raises what decoding would."""
    if isinstance(source, LanguageModelFile):
        if words:
            model = source.read(words.lexicon)
            return set(spellings(model, _for_lm(model, words)).values())
        source.validate()
    elif source and words:
        lexicon = _for_grammar(source, words)
        return grammar_graph(source, lexicon, config["rule"], config["grammar_depth"]).words
    return None


def _for_lm(lm: NgramModel, words: JobWords) -> Lexicon:
    """A lexicon that lacks most of its words is meant to limit them, or is the wrong one."""
    unknown = [w for w in lm.vocabulary if not words.lexicon.find(w) and not is_tag(w)]
    return words.lexicon if 2 * len(unknown) > len(lm.vocabulary) else words.with_words(unknown)


def _for_grammar(grammar: Grammar, words: JobWords) -> Lexicon:
    lexicon = words.lexicon
    texts = (text for text in grammar_words(grammar) if not lexicon.find("_".join(text.split())))
    return words.with_words([word for text in texts for word in tokenise(text, lexicon)])
