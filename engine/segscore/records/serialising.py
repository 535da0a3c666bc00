"""A line of `results.jsonl`, to and from a `Result`."""

from typing import Any

from segscore.records.results import Flag, Hypothesis, Result, Span, WordLattice, WordLink

Record = dict[str, Any]

_SCORES = ("score", "acoustic_score", "lm_score")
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
        "nbest": list(map(encode_hypothesis, result.nbest)),
        "sense": result.sense,
        "form": result.form,
        "unknown_words": result.unknown_words,
        "skipped_words": result.skipped_words,
        "flags": [flag._asdict() for flag in result.flags],
        "mismatch": result.mismatch,
        "damage": result.damage,
        "lattice": result.lattice and encode_lattice(result.lattice),
    }
    return record | {name: value for name, value in optional.items() if value}


def to_result(record: Record) -> Result:
    tiers: Record = {tier: tuple(Span(**span) for span in record.get(tier, ())) for tier in _TIERS}
    lists: Record = {name: tuple(record.get(name, ())) for name in _LISTS}
    return Result(
        id=record["id"],
        speaker=record["speaker"],
        duration=record["duration"],
        score=record["score"],
        nbest=tuple(map(to_hypothesis, record.get("nbest", ()))),
        damage=record.get("damage"),
        sense=record.get("sense"),
        form=record.get("form", {} if "sense" in record else None),
        mismatch=record.get("mismatch", False),
        flags=tuple(Flag(**flag) for flag in record.get("flags", ())),
        lattice=to_lattice(record["lattice"]) if "lattice" in record else None,
        **tiers,
        **lists,
    )


def encode_hypothesis(hypothesis: Hypothesis) -> Record:
    scores = {name: round(getattr(hypothesis, name), 3) for name in _SCORES}
    return {"text": " ".join(hypothesis.words), **scores}


def to_hypothesis(fields: Record) -> Hypothesis:
    scores = {name: fields[name] for name in _SCORES if name in fields}
    return Hypothesis(tuple(fields["text"].split()), **scores)


def encode_lattice(lattice: WordLattice) -> Record:
    links = [[*link[:3], round(link[3], 3), round(link[4], 4)] for link in lattice.links]
    return {"times": [round(time, 4) for time in lattice.times], "links": links}


def to_lattice(fields: Record) -> WordLattice:
    return WordLattice(tuple(fields["times"]), tuple(map(WordLink._make, fields["links"])))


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
