"""Decoded records against their references: the figures that `decode` reports."""

import re
from collections import Counter
from collections.abc import Iterable

from segscore.decoding.error_rates import ErrorRates
from segscore.errors import format_count
from segscore.graphs.senses import make_sense_parser
from segscore.graphs.words import WordGraph
from segscore.records.serialising import Record
from segscore.runtime.runs import Metrics

BEST_N = 10
_HAN = re.compile("[\u3400-\u9fff\uf900-\ufaff\U00020000-\U0003ffff]")


class Accuracy:
    """Running totals. A failed utterance is all deletions, and wrong by every other measure."""

    def __init__(self, *, isolated: bool, grammar: WordGraph | None) -> None:
        self._isolated = isolated
        self._parse = make_sense_parser(grammar) if grammar else None
        self._errors = ErrorRates()
        self._ranks: Counter[int | None] = Counter()
        self._counts: Counter[str] = Counter()

    def add(self, record: Record) -> None:
        counts = self._counts
        if "shortlist_size" in record:
            counts.update(shortlists=1, shortlisted=record["shortlist_size"])
        if (reference := record["reference"]) is None:
            return
        self._errors.add(reference.split(), record.get("text", "").split())
        self._ranks[record.get("rank")] += 1
        counts["han"] += len(_HAN.findall(reference))
        counts["kept"] += record.get("in_shortlist", False)
        if self._parse and (sense := self._parse(reference.split())):
            right = "failure" not in record and record.get("sense") == sense.name
            whole = right and record.get("form", {}) == sense.form
            counts.update(in_grammar=1, senses=int(right), forms=int(whole))

    def score_part(self, records: Iterable[Record]) -> "Accuracy":
        """The totals of these records alone, which a fork can send back to be included."""
        part = Accuracy(isolated=self._isolated, grammar=None)
        part._parse = self._parse
        for record in records:
            part.add(record)
        part._parse = None
        return part

    def include(self, part: "Accuracy") -> None:
        self._errors.include(part._errors)
        self._ranks.update(part._ranks)
        self._counts.update(part._counts)

    def compute_metrics(self) -> Metrics:
        counts, scored, characters = self._counts, self._errors.utterances, self._errors.characters
        metrics: Metrics = {}
        if counts["shortlists"]:
            metrics["shortlist_size"] = round(counts["shortlisted"] / counts["shortlists"], 1)
        if not scored:
            return metrics
        metrics |= {"scored": scored, **self._errors.metrics(), "error_rate": "wer"}
        if 2 * counts["han"] > characters.length:
            metrics["error_rate"] = "cer"
            for kind in ("substitutions", "deletions", "insertions"):
                metrics[f"character_{kind}"] = getattr(characters, kind)
        if self._isolated:
            for n in range(1, BEST_N + 1):
                metrics[f"top_{n}"] = sum(self._ranks[rank] for rank in range(1, n + 1)) / scored
        if counts["shortlists"]:
            metrics["shortlist_recall"] = counts["kept"] / scored
        if self._parse:
            metrics["references_in_grammar"] = counts["in_grammar"]
            metrics |= {"senses_right": counts["senses"], "forms_right": counts["forms"]}
        return metrics


def describe_accuracy(metrics: Metrics) -> list[str]:
    lines = []
    if metrics.get("error_rate") == "cer":
        lines.append(_describe_rate(metrics, "cer", "character_", "characters"))
    if metrics.get("wer") is not None:
        lines.append(_describe_rate(metrics, "wer", "", "words"))
    if "top_1" in metrics:
        rates = (f"{n}: {metrics[f'top_{n}']:.1%}" for n in range(1, BEST_N + 1))
        lines.append(f"right within the best {', '.join(rates)}")
    if "shortlist_size" in metrics:
        recall = metrics.get("shortlist_recall")
        held = "" if recall is None else f"; it held the right word {recall:.1%} of the time"
        size = f"{metrics['shortlist_size']:g} of {metrics['vocabulary']} words"
        lines.append(f"short list of {size} on average{held}")
    if "senses_right" in metrics:
        inside = metrics["references_in_grammar"]
        outside = metrics["scored"] - inside
        senses, forms = (f"{metrics[key]} of {inside}" for key in ("senses_right", "forms_right"))
        others = f" ({outside} more transcripts are outside the grammar)" if outside else ""
        lines.append(f"senses right {senses}, whole forms {forms}{others}")
    return lines


def _describe_rate(metrics: Metrics, rate: str, prefix: str, unit: str) -> str:
    kinds = ("substitution", "deletion", "insertion")
    counts = ", ".join(format_count(metrics[f"{prefix}{kind}s"], kind) for kind in kinds)
    return f"{rate.upper()} {metrics[rate]:.2%} ({counts} in {metrics[f'reference_{unit}']} {unit})"
