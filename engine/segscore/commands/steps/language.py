"""What may be said: a language model, a grammar or any one word, opened and made into a graph."""

import os
from pathlib import Path

from segscore.commands.steps.inputs import lexicon_digest
from segscore.errors import InputError
from segscore.formats.jsgf import Grammar, read_jsgf
from segscore.formats.language_models import LanguageModelFile
from segscore.formats.lexicon import Lexicon
from segscore.graphs.grammars import grammar_graph
from segscore.graphs.graph_cache import cached_graph
from segscore.graphs.lm_graph import LmGraph
from segscore.graphs.ngrams import spellings
from segscore.graphs.words import WordGraph
from segscore.models.context import ContextDependency
from segscore.runtime.options.config import Config
from segscore.settings.jobs import Language
from segscore.settings.runtime import Reading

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
    source: Source, config: Config, lexicon: Lexicon, context: ContextDependency
) -> LmGraph | WordGraph | None:
    if isinstance(source, LanguageModelFile):
        return lm_graph(source, lexicon, context, config["cache"])
    if source is None:
        return None
    return grammar_graph(source, lexicon, config["rule"], config["grammar_depth"])


def lm_graph(
    lm: LanguageModelFile, lexicon: Lexicon, context: ContextDependency, cache: Path | None
) -> LmGraph:
    def build() -> LmGraph:
        return LmGraph.build(lm.read(lexicon), lexicon, context)

    if not cache and os.path.getsize(lm.path) < LEAST_CACHED:
        return build()
    topology = context.slots, context.across_words, context.pause_cost
    return cached_graph(
        build, [lm.digest(), lexicon_digest(lexicon), topology], str(lm.path), cache
    )


def sayable_words(source: Source, config: Config, lexicon: Lexicon | None) -> set[str] | None:
    """The words of `lexicon` that `source` allows; None is all. It raises what decoding would."""
    if isinstance(source, LanguageModelFile):
        if lexicon:
            return set(spellings(source.read(lexicon), lexicon).values())
        source.validate()
    elif source and lexicon:
        return grammar_graph(source, lexicon, config["rule"], config["grammar_depth"]).words
    return None
