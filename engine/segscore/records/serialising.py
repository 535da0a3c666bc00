"""A line of `results.jsonl`, to and from a `Result`."""

from typing import Any

from segscore.records.results import Flag, Hypothesis, Result, Span

Record = dict[str, Any]

_TIERS = ("words", "phones", "units", "rules", "unmatched", "hits")
_LISTS = ("unknown_words", "skipped_words")


def to_record(result: Result, reference: str | None) -> Record:
    record: Record = {
        "id": result.id,
        "speaker": result.speaker,
        "duration": round(result.duration, 4),
        "text": result.text,
        "reference": reference,
        "score": round(result.score, 3),
    }
    for tier in _TIERS:
        spans = getattr(result, tier)
        if spans or tier in ("words", "phones"):
            record[tier] = [_encode_span(span) for span in spans]
    optional = {
        "nbest": [{"text": " ".join(h.words), "score": round(h.score, 3)} for h in result.nbest],
        "sense": result.sense,
        "form": result.form,
        "unknown_words": result.unknown_words,
        "skipped_words": result.skipped_words,
        "flags": [flag._asdict() for flag in result.flags],
        "mismatch": result.mismatch,
        "damage": result.damage,
    }
    return record | {name: value for name, value in optional.items() if value}


def to_result(record: Record) -> Result:
    tiers: Record = {tier: tuple(Span(**span) for span in record.get(tier, ())) for tier in _TIERS}
    lists: Record = {name: tuple(record.get(name, ())) for name in _LISTS}
    nbest = (Hypothesis(tuple(h["text"].split()), h["score"]) for h in record.get("nbest", ()))
    return Result(
        id=record["id"],
        speaker=record["speaker"],
        duration=record["duration"],
        score=record["score"],
        nbest=tuple(nbest),
        damage=record.get("damage"),
        sense=record.get("sense"),
        form=record.get("form", {} if "sense" in record else None),
        mismatch=record.get("mismatch", False),
        flags=tuple(Flag(**flag) for flag in record.get("flags", ())),
        **tiers,
        **lists,
    )


def _encode_span(span: Span) -> Record:
    symbol, start, duration, score, confidence = span
    fields = {
        "symbol": symbol,
        "start": round(start, 4),
        "duration": round(duration, 4),
        "score": round(score, 3),
    }
    if confidence is not None:
        fields["confidence"] = round(confidence, 3)
    return fields
