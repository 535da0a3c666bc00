"""Whether the transcripts are there, and whether the lexicon has their words."""

import math
from collections import Counter
from collections.abc import Sequence

from segscore.checking.problems import ProblemList
from segscore.corpora.transcribed import EMPTY, WHERE_TRANSCRIPTS_ARE, has_empty_text
from segscore.errors import examples
from segscore.lexicons.lexicon import Lexicon
from segscore.models.acoustic import Missing
from segscore.records.utterances import Utterance
from segscore.text.transcripts import is_tag, tokenise

_MOST_PHONES_A_SECOND = 33  # three frames each; fast speech has 15


def check_transcribed(utterances: Sequence[Utterance], problems: ProblemList) -> None:
    lacking = [utterance.id for utterance in utterances if utterance.text is None]
    if lacking and len(lacking) == len(utterances):
        detail = "there are no transcripts, which every job needs except decode. "
        detail += WHERE_TRANSCRIPTS_ARE
        problems.add("error", "corpus", detail)
    else:
        for utterance in utterances:
            if utterance.text is None and not utterance.problem:  # that is listed already
                problems.add("warning", "no transcript", utterance.id)
    for utterance in filter(has_empty_text, utterances):
        problems.add("warning", "no transcript", f"{utterance.id}: {EMPTY}")


def count_words(
    utterances: Sequence[Utterance],
    lexicon: Lexicon,
    seconds: dict[str, float],
    problems: ProblemList,
) -> Counter[str]:
    """Count the words, and list each transcript that nobody could say in its audio's `seconds`."""
    counts = Counter[str]()
    for utterance in utterances:
        words = tokenise(utterance.text or "", lexicon)
        counts.update(words)
        ways = (lexicon.entries.get(word, ()) for word in words)
        phones = sum(min((len(way.phones) for way in own), default=1) for own in ways)
        length = seconds.get(utterance.id, math.inf)
        if phones > _MOST_PHONES_A_SECOND * length:
            detail = f"{utterance.id}: {length:.2f} s is too short for its {len(words)} words"
            problems.add("warning", "transcript too long", detail)
    return counts


def check_words(
    counts: Counter[str],
    lexicon: Lexicon,
    missing: Missing,
    sayable: set[str] | None,
    problems: ProblemList,
) -> None:
    allowed = sayable or lexicon.entries
    unusable = Lexicon(dict.fromkeys(missing, ()))
    for word, count in counts.most_common():
        if word in lexicon.entries:
            if word not in allowed:
                problems.add("note", "word outside the LM or grammar", f"{word} ({count})")
        elif spelling := unusable.find(word):
            detail = f"{word} ({count}): {' '.join(missing[spelling])}"
            problems.add("warning", "word with units that the model lacks", detail)
        elif is_tag(word):
            problems.add("note", "tag, taken for a noise", f"{word} ({count})")
        else:
            problems.add("warning", "unknown word", f"{word} ({count})")


def check_units(counts: Counter[str], lexicon: Lexicon, problems: ProblemList) -> None:
    lexicon = lexicon.strip_stress()
    heard = Lexicon({word: lexicon.entries[word] for word in counts if word in lexicon.entries})
    for unit in sorted(set(lexicon.phones) - set(heard.phones)):
        users = (
            w for w, ways in lexicon.entries.items() if any(unit in way.phones for way in ways)
        )
        problems.add("note", "unit with no examples", f"{unit}: in {examples(users, 4)}")
