"""A JSGF grammar as a word graph, with marks where its rules open and close and at its tags."""

import logging

from segscore.errors import InputError, suggestion
from segscore.formats.jsgf import Grammar
from segscore.formats.jsgf_syntax import Choice, Repeat, Series, Tagged, Terminal
from segscore.graphs.epsilon import (
    compact_graph,
    find_reachable,
    list_neighbours,
    remove_epsilon_cycles,
    trim_graph,
)
from segscore.graphs.expansions import Expander
from segscore.graphs.words import Mark, WordGraph
from segscore.lexicons.lexicon import Lexicon
from segscore.settings.jobs import DEFAULT_GRAMMAR_DEPTH

_log = logging.getLogger(__name__)


def build_grammar_graph(
    grammar: Grammar, lexicon: Lexicon, rule: str | None = None, depth: int = DEFAULT_GRAMMAR_DEPTH
) -> WordGraph:
    """Build the graph of the sentences of `rule`, or of all public rules, equally likely.

    Right recursion becomes a loop. Any other is followed until a rule lies `depth` times within
    itself, with a warning; `depth=0` refuses it. Words take the lexicon's spelling. Those that
    it lacks are left out with a warning, unless a whole public rule would go with them.
    """
    senses = _choose_senses(grammar, rule)
    expander = Expander(grammar, lexicon, depth)
    graph = trim_graph(expander.build(senses))
    if not graph.finals:
        names = ", ".join(f"<{name}>" for name in senses)
        cause = f"no sentence matches {names}: every path meets <VOID> or recurses for ever"
        raise InputError(cause, grammar.path)
    for name in expander.cut:
        _log.warning(
            "%s:%d: <%s> refers to itself other than at its end, so it is expanded to depth %d; "
            "sentences nested deeper cannot be recognised (* and + have no such limit)",
            grammar.rules[name].path,
            grammar.rules[name].line,
            name,
            depth,
        )
    graph = _drop_missing_words(graph, expander.missing, grammar)
    return compact_graph(trim_graph(remove_epsilon_cycles(graph, expander.spend)))


def list_grammar_words(grammar: Grammar) -> list[str]:
    """List the text of every word in the grammar's rules."""
    words = []
    waiting = [rule.expansion for rule in grammar.rules.values()]
    while waiting:
        match waiting.pop():
            case Terminal(text):
                words.append(text)
            case Series(items):
                waiting += items
            case Choice(options):
                waiting += (option for option, _ in options)
            case Repeat(item) | Tagged(item):
                waiting.append(item)
    return words[::-1]


def _choose_senses(grammar: Grammar, rule: str | None) -> tuple[str, ...]:
    if rule is None:
        if not grammar.public:
            cause = "the grammar has no public rule: start a sentence's rule with 'public'"
            raise InputError(cause, grammar.path)
        return grammar.public
    name = rule.strip("<>")
    if name not in grammar.rules:
        hint = suggestion(name, grammar.rules)
        raise InputError(f"the grammar has no rule <{name}>.{hint}", grammar.path)
    return (name,)


def _drop_missing_words(graph: WordGraph, places: dict[str, str], grammar: Grammar) -> WordGraph:
    used = graph.words
    missing = [word for word in places if word in used]
    if not missing:
        return graph
    listed = ", ".join(f"'{word}' ({places[word]})" for word in missing[:20])
    lacks = f"the lexicon lacks {len(missing)} of the grammar's {len(used)} words: {listed}"
    lacks += ", ..." if len(missing) > 20 else "."
    arcs = [arc for arc in graph.arcs if arc.label not in places]
    kept = trim_graph(WordGraph(graph.states, arcs, graph.finals))
    spoken = _find_spoken_senses(kept)
    if lost := [f"<{name}>" for name in _find_spoken_senses(graph) if name not in spoken]:
        cause = f"{lacks} That leaves no sentence for {', '.join(lost)}: add them to the lexicon."
        raise InputError(cause, grammar.path)
    _log.warning("%s: %s Sentences with them cannot be recognised.", grammar.path, lacks)
    return kept


def _find_spoken_senses(graph: WordGraph) -> list[str]:
    """List the rules that open at state 0 of a trimmed graph and lead to a word."""
    _, backward = list_neighbours(graph.arcs)
    vocal = find_reachable(
        (arc.source for arc in graph.arcs if isinstance(arc.label, str)), backward
    )
    return [
        label.text
        for source, target, label, _ in graph.arcs
        if source == 0 and isinstance(label, Mark) and target in vocal
    ]
