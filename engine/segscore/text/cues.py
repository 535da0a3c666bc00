"""Words and subtitles: which cue each word of a transcript is in, and timed words as cues."""

import bisect
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from segscore.lexicons.lexicon import fold
from segscore.records.utterances import Cue, Seconds, Utterance
from segscore.text.english import is_abbreviation
from segscore.text.markup import strip_markup
from segscore.text.transcripts import UNSPACED, is_tag, tokenise

_LINE = 42  # characters; a cue has two lines at most
_LONGEST = 7.0  # seconds of a cue
_SHORTEST = 0.7
_PAUSE = 0.7  # seconds of a pause that ends a cue
_STOP = re.compile(r"""[.!?…。！？]["'’”»)]*$""")
# After an abbreviation, only such a word shows that a new sentence starts.
_OPENER = re.compile(r"\W*(The|Th[ia][st]|They|There|Then|It|He|She|We|You|I|But|And|So|What)\b")
_CLAUSE_END = re.compile(r"""[,;:—，、；]["'’”»)]*$""")


class Timed(NamedTuple):
    """A word with its times. One that takes no time was not spoken."""

    text: str
    start: Seconds
    end: Seconds


def find_word_hints(
    utterance: Utterance, words: Sequence[str]
) -> list[tuple[Seconds, Seconds]] | None:
    """Give each of the transcript's `words` its cue's times; None if it is not subtitles."""
    if not (cues := utterance.cues):
        return None
    return [(cues[i].start, cues[i].end) for i in _find_owners([cue.text for cue in cues], words)]


def find_sentence_starts(utterance: Utterance, words: Sequence[str]) -> list[bool]:
    """Whether each of the transcript's `words` is the first of a sentence, a line or a cue."""
    sentences = []
    for line in strip_markup(utterance.text or "").splitlines():
        chunks = re.findall(r"[^\s。！？]+[。！？]*", line)
        ends = [i for i, pair in enumerate(itertools.pairwise(chunks), 1) if _ends_sentence(*pair)]
        sentences += [" ".join(chunks[a:b]) for a, b in itertools.pairwise([0, *ends, len(chunks)])]
    return [a != b for a, b in itertools.pairwise([-1, *_find_owners(sentences or [""], words)])]


def make_transcript_cues(utterance: Utterance, words: Sequence[Timed]) -> list[Cue]:
    """Make cues of the transcript as it is written, at the times of its aligned `words`.

    Subtitles keep their own cues. What was not spoken is left out.
    """
    if utterance.cues:
        return list(map(Cue._make, _place_pieces([cue.text for cue in utterance.cues], words)))
    pieces = _split_written(strip_markup(utterance.text or ""))
    return make_word_cues(
        [Timed(text, start, end) for start, end, text in _place_pieces(pieces, words)]
    )


def time_written_words(texts: Sequence[str], words: Sequence[Timed]) -> list[list[Timed]]:
    """Give each word of `texts`, as it is written, its times among their aligned `words`."""
    pieces = list(map(_split_written, texts))
    every = [piece for own in pieces for piece in own]
    timed = [Timed(piece, 0.0, 0.0) for piece in every]
    for owner, word in zip(_find_owners(every, [w.text for w in words]), words, strict=True):
        if every and word.end > word.start:
            start = timed[owner].start if timed[owner].end else word.start
            timed[owner] = Timed(every[owner], start, word.end)
    remaining = iter(timed)
    return [list(itertools.islice(remaining, len(own))) for own in pieces]


def _split_written(text: str) -> list[str]:
    """Split at spaces. A script without them is divided after any mark, and a long run anywhere."""
    return [
        piece
        for chunk in text.split()
        for piece in (re.findall(r"\W*\w{1,16}\W*", chunk) if UNSPACED.search(chunk) else [chunk])
    ]


def make_word_cues(words: Sequence[Timed]) -> list[Cue]:
    """Group words into cues that end at sentences, at pauses, and before they grow too long."""
    words = [word for word in words if not is_tag(word.text)]
    breaks = [
        i
        for i, (a, b) in enumerate(itertools.pairwise(words), 1)
        if b.start - a.end >= _PAUSE or _ends_sentence(a.text, b.text)
    ]
    edges = itertools.pairwise([0, *breaks, len(words)] if words else [])
    parts = (part for first, last in edges for part in _divide_cue(words[first:last]))
    return [Cue(part[0].start, part[-1].end, _wrap_lines(part)) for part in parts]


def hold_short_cues(cues: Iterable[Cue], end: Seconds) -> list[Cue]:
    """Sort the cues, and hold a very short one on into any pause after it, up to `end`."""
    cues = sorted(cues)
    limits = [*(cue.start for cue in cues[1:]), end]
    return [
        cue._replace(end=max(cue.end, min(cue.start + _SHORTEST, limit)))
        for cue, limit in zip(cues, limits, strict=False)
    ]


def _ends_sentence(word: str, following: str) -> bool:
    if is_abbreviation(word, following):
        return bool(_OPENER.match(following))
    return bool(_STOP.search(word[-8:]))


def _find_owners(pieces: Sequence[str], words: Sequence[str]) -> list[int]:
    """Find the piece of a text that each of its words starts in.

    How a text divides into words depends on the lexicon, but its letters do not, so they are
    counted.
    """
    ends = list(itertools.accumulate(_count_letters("".join(tokenise(piece))) for piece in pieces))
    starts = itertools.accumulate(map(_count_letters, words), initial=0)
    return [min(bisect.bisect(ends, start), len(ends) - 1) for start in starts][: len(words)]


def _count_letters(text: str) -> int:
    return sum(char.isalnum() or char in "%&@#" for char in fold(text))


def _place_pieces(
    pieces: Sequence[str], words: Sequence[Timed]
) -> list[tuple[Seconds, Seconds, str]]:
    """Give each spoken piece its times. A piece in which no word starts joins the last one."""
    own: list[list[Timed]] = [[] for _ in pieces]
    for owner, word in zip(_find_owners(pieces, [w.text for w in words]), words, strict=True):
        if pieces:
            own[owner].append(word)
    placed: list[tuple[Seconds, Seconds, str]] = []
    spoken: list[Timed] = []
    for piece, said in zip(pieces, own, strict=True):
        if said and (spoken := [word for word in said if word.end > word.start]):
            placed.append((spoken[0].start, spoken[-1].end, piece))
        elif spoken and not is_tag(piece):
            start, end, text = placed.pop()
            placed.append((start, end, _join_texts([text, piece])))
    return placed


def _join_texts(texts: Iterable[str]) -> str:
    wide = rf"(?:{UNSPACED.pattern}|[\u3001-\u303f\uff01-\uff60])"
    return re.sub(rf"(?<={wide}) (?={wide})", "", " ".join(texts))


def _measure_width(word: Timed) -> int:
    """A character of Chinese or Japanese takes the room of two letters."""
    return len(word.text) + (sum(char >= "\u2e80" for char in word.text) or 1)


def _divide_cue(words: Sequence[Timed]) -> Iterator[Sequence[Timed]]:
    """Halve the words, and their halves, until each part is short enough for a cue."""
    short = (
        sum(map(_measure_width, words)) <= 2 * _LINE - 4
        and words[-1].end - words[0].start <= _LONGEST
    )
    if short or len(words) == 1:
        yield words
    else:
        middle = _find_best_break(words, 0.25)
        yield from _divide_cue(words[:middle])
        yield from _divide_cue(words[middle:])


def _wrap_lines(words: Sequence[Timed]) -> str:
    total = sum(map(_measure_width, words))
    middle = _find_best_break(words, 1 - _LINE / total) if total > _LINE and words[1:] else 0
    lines = (_join_texts(word.text for word in part) for part in (words[:middle], words[middle:]))
    return "\n".join(filter(None, lines))


def _find_best_break(words: Sequence[Timed], least: float) -> int:
    """Find a break near the middle, at a comma or pause if each side keeps `least` of it."""
    ends = list(itertools.accumulate(map(_measure_width, words)))

    def rate_break(i: int) -> float:
        share = min(ends[i - 1], ends[-1] - ends[i - 1]) / ends[-1]
        pause = words[i].start - words[i - 1].end + 0.3 * bool(_CLAUSE_END.search(words[i - 1][0]))
        if is_abbreviation(words[i - 1].text, words[i].text):
            return share - 2
        return share + (2 * pause if share >= least else -1)

    return max(range(1, len(words)), key=rate_break)
