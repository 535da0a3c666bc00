"""Graphs from sequences of labels, where a label is a unit that lasts one segment."""

import collections
import math
from collections.abc import Iterable, Sequence

import numpy as np
from torch import Tensor

from segscore.errors import InputError
from segscore.kernels.semi_markov.graph import NO_UNIT, Graph

Labels = Sequence[int] | np.ndarray | Tensor
_Counts = dict[tuple[int, ...], collections.Counter[int]]  # of what follows each history
_START, _END = -2, -3  # of a sequence, in an n-gram


def build_label_graph(labels: Labels, *, blank: int | None = None) -> Graph:
    """These labels in this order. Any number of segments of `blank` may lie around each."""
    units = _read_labels(labels, blank)
    arcs = [(state, state + 1, unit, 0.0) for state, unit in enumerate(units)]
    return Graph.from_arcs(arcs + _make_loops(len(units) + 1, blank), {len(units): 0.0})


def estimate_ngram_graph(
    sequences: Iterable[Labels], units: int, *, order: int = 2, blank: int | None = None
) -> Graph:
    """Every sequence of the labels below `units`, weighted by an n-gram model of `sequences`.

    A state is a history that was seen. It backs off to a shorter one by an arc without a unit, with
    Witten and Bell's weight, and the empty history gives each label one more count than it had. So
    the probabilities of all paths add up to 1. `blank` costs nothing, and keeps the history.
    """
    if order < 1 or units < 1:
        raise InputError(f"order={order} and units={units} must be at least 1")
    if blank is not None and not 0 <= blank < units:
        raise InputError(f"blank={blank} must lie between 0 and {units - 1}")
    start = (_START,)[: order - 1]
    counts: _Counts = collections.defaultdict(collections.Counter, {start: collections.Counter()})
    counts[()].update([*(unit for unit in range(units) if unit != blank), _END])
    for labels in sequences:
        history: tuple[int, ...] = start
        for label in (*_read_labels(labels, blank), _END):
            if label >= units:
                raise InputError(f"the label {label} is not below units={units}")
            for cut in range(len(history) + 1):
                counts[history[cut:]][label] += 1
            history = (*history, label)[max(len(history) + 2 - order, 0) :]

    return _connect_histories(counts, blank)


def _connect_histories(counts: _Counts, blank: int | None) -> Graph:
    """The graph of an n-gram model. Its first history is the start."""
    states = {history: state for state, history in enumerate(counts)}
    arcs, finals = _make_loops(len(states), blank), {}
    # Blanks have states of their own, or each place among them to back off would be another path.
    after = 0 if blank is None else len(states)
    arcs += [(state, after + state, NO_UNIT, 0.0) for state in range(after)]
    for history, followers in counts.items():
        escapes = max(len(followers), 1) if history else 0
        source, total = after + states[history], followers.total() + escapes
        if history:
            arcs.append((source, after + states[history[1:]], NO_UNIT, math.log(escapes / total)))
        for label, count in followers.items():
            target = (*history, label)
            while target not in states:
                target = target[1:]
            if label == _END:
                finals[source] = math.log(count / total)
            else:
                arcs.append((source, states[target], label, math.log(count / total)))
    return Graph.from_arcs(arcs, finals)


def _make_loops(states: int, blank: int | None) -> list[tuple[int, int, int, float]]:
    return [] if blank is None else [(state, state, blank, 0.0) for state in range(states)]


def _read_labels(labels: Labels, blank: int | None) -> list[int]:
    values = np.asarray(labels.cpu() if isinstance(labels, Tensor) else labels)
    if values.ndim != 1 or (len(values) and values.dtype.kind not in "iu"):
        raise InputError(f"labels must be a list of integers, not {values.dtype}{[*values.shape]}")
    if (lowest := min(values.min(initial=0), blank or 0)) < 0:
        raise InputError(f"a label cannot be negative, as {lowest} is. Leave out any padding.")
    if blank is not None and blank in values:
        raise InputError(f"blank={blank} cannot be a label too. Leave out any padding.")
    return values.tolist()
