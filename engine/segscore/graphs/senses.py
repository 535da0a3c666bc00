"""The top of Vintsyuk's hierarchy: a path's sentence type, and the canonical form of its sense.

A tag holds statements separated by `;`. None of them is code:

    slot=text    set the slot          slot+=text   add to the end of its text
    slot[]=text  add to its list       text         a bare tag

`$` as the text is the value of the item that the tag follows: the item's bare tags run together,
or its words if it has none. Bare tags that no `$` takes are listed in the slot `tags`.
"""

import functools
import heapq
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from segscore.graphs.words import Mark, WordArc, WordGraph

# The name in the open and close marks round an item that is no rule, but whose value a tag takes.
GROUP = ""

_STATEMENT = re.compile(r'(?:"[^"]*"|[^;])+')
_ASSIGNMENT = re.compile(r"(\w[\w.-]*)\s*(\[\]\s*=|\+=|=)\s*(.*)", re.DOTALL)


@dataclass(frozen=True)
class Sense:
    """What a sentence means. `name` is its public rule, or None if it passes no rule."""

    name: str | None
    form: dict[str, Any]
    # (rule, first word, one past the last), outer before inner; rules without words are left out.
    rules: tuple[tuple[str, int, int], ...]


class _Statement(NamedTuple):
    slot: str | None  # None in a bare tag
    operator: str
    text: str | None  # None for `$`


def takes_value(tag: str) -> bool:
    """Tell whether the tag uses `$`, and so needs marks round the item that it follows."""
    return any(statement.text is None for statement in _parse_statements(tag))


def interpret(steps: Sequence[Mark | str]) -> Sense:
    """Work out the sense of a path, from its marks and words in order."""
    words: list[str] = []
    spans: list[tuple[str, int, int]] = []
    unclosed: list[tuple[int, int]] = []  # place in `spans`, and length of `bare` on opening
    bare: list[str] = []
    form: dict[str, Any] = {}
    value, first_bare, last_bare = "", 0, 0  # of the item that closed last
    for step in steps:
        if isinstance(step, str):
            words.append(step)
        elif step.kind == "open":
            unclosed.append((len(spans), len(bare)))
            spans.append((step.text, len(words), len(words)))
        elif step.kind == "close":
            place, first_bare = unclosed.pop()
            name, first, _ = spans[place]
            spans[place] = (name, first, len(words))
            value = "".join(bare[first_bare:]) if bare[first_bare:] else " ".join(words[first:])
            last_bare = len(bare)
        else:
            for slot, operator, text in _parse_statements(step.text):
                if text is None:
                    del bare[first_bare:last_bare]
                    last_bare = first_bare
                if slot is None:
                    bare.append(value if text is None else text)
                elif text is not None or value:
                    _assign(form, slot, operator, value if text is None else text)
    for text in filter(None, bare):
        _assign(form, "tags", "[]=", text)
    rules = tuple(span for span in spans if span[0] != GROUP and span[1] < span[2])
    return Sense(spans[0][0] if spans else None, dict(sorted(form.items())), rules)


def make_sense_parser(graph: WordGraph) -> Callable[[Sequence[str]], Sense | None]:
    """Make a function from words to the sense of their best path through a grammar's graph.

    It gives None for words that are no sentence of the grammar. They are compared as spelt.
    """
    leaving: dict[tuple[int, str | None], list[WordArc]] = defaultdict(list)
    for arc in graph.arcs:
        leaving[arc.source, arc.label if isinstance(arc.label, str) else None].append(arc)

    def parse(words: Sequence[str]) -> Sense | None:
        # Dijkstra's algorithm over (words read, state); state -1 follows the final states.
        trail: list[tuple[int, Mark | str | None]] = [(-1, None)]  # (step before, label)
        heap = [(0.0, 0, 0, 0)]
        seen = set()
        while heap:
            cost, step, read, state = heapq.heappop(heap)
            if state == -1:
                return interpret(_trace_labels(trail, step))
            if (read, state) in seen:
                continue
            seen.add((read, state))
            arcs = leaving.get((state, None), [])
            if read < len(words):
                arcs = arcs + leaving.get((state, words[read]), [])
            elif state in graph.finals:
                heapq.heappush(heap, (cost - graph.finals[state], step, read, -1))
            for _, target, label, weight in arcs:
                after = read + isinstance(label, str)
                heapq.heappush(heap, (cost - weight, len(trail), after, target))
                trail.append((step, label))
        return None

    return parse


def _trace_labels(trail: list[tuple[int, Mark | str | None]], step: int) -> list[Mark | str]:
    labels = []
    while step >= 0:
        step, label = trail[step]
        if label is not None:
            labels.append(label)
    return labels[::-1]


@functools.lru_cache(maxsize=4096)
def _parse_statements(tag: str) -> tuple[_Statement, ...]:
    statements = []
    for part in filter(None, map(str.strip, _STATEMENT.findall(tag))):
        assignment = _ASSIGNMENT.fullmatch(part)
        slot, operator, text = assignment.groups() if assignment else (None, "", part)
        quoted = len(text) > 1 and text[0] == text[-1] == '"'
        literal = text[1:-1] if quoted else text
        statements.append(_Statement(slot, operator, None if text == "$" else literal))
    return tuple(statements)


def _assign(form: dict[str, Any], slot: str, operator: str, text: str) -> None:
    old = form.get(slot)
    if operator == "=":
        form[slot] = text
    elif operator != "+=":
        earlier = [old] if isinstance(old, str) else old or []
        form[slot] = [*earlier, text]
    elif isinstance(old, list):
        old[-1] += text
    else:
        form[slot] = (old or "") + text
