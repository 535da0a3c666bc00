"""The pronunciations that a job makes for itself, and the file in which it lists its guesses."""

import bisect
import itertools
import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import Path

from segscore.commands.steps.inputs import lexicon_digest
from segscore.commands.steps.listings import counted, create
from segscore.errors import InputError, examples
from segscore.formats.account import note
from segscore.g2p import joint_sequence as g2p
from segscore.g2p.pronouncer import Entries, Pronouncer
from segscore.graphs.graph_cache import Arrays, cached_arrays
from segscore.lexicons.lexicon import Lexicon
from segscore.records.utterances import Utterance
from segscore.runtime.options.config import Config
from segscore.runtime.records import Record
from segscore.runtime.runs import Metrics
from segscore.text.markup import strip_markup
from segscore.text.phone_transcripts import phone_transcripts
from segscore.text.spoken_forms import distinct
from segscore.text.transcripts import tokenise

logger = logging.getLogger(__name__)

GUESSES = "guesses.txt"
_SMALL = 20_000  # words of a lexicon that may lean on the model's
_ALIGNING_GUESSES, _TRAINING_GUESSES = 5, 2  # of a word, for the audio to choose among


class JobWords:
    """A job's lexicon, its `extra_lexicon` over that, and what it guesses besides."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self.extra = self.lexicon = self._base = Lexicon({})
        self._wider: Callable[[], Lexicon] | None = None
        self.guesses: Entries = {}
        self.lists: list[Path] = []  # the inputs that were lists of words

    def use(self, lexicon: Lexicon, wider: Callable[[], Lexicon] | None = None) -> None:
        """`wider` reads the model's own words, which transcripts may need besides."""
        self._base, self._wider = lexicon, wider
        self.lexicon = lexicon.overlaid(self.extra) if self.extra.entries else lexicon

    def identity(self) -> list[object]:
        """What `with_words` depends on, besides `lexicon`."""
        return [g2p.VERSION, self._config["guess"], self._is_limited]

    def with_words(self, words: Iterable[str]) -> Lexicon:
        """With those of a grammar or language model, in the case of the lexicon's own."""
        sample = "".join(itertools.islice(filter(str.isalpha, self._base.entries), 1000))
        cased = str.lower if sample.islower() else str.upper if sample.isupper() else str
        pronouncer = Pronouncer(self.lexicon, lambda: self._base, self._learner, self.guesses)
        made = {} if self._is_limited else pronouncer.words(map(cased, words))
        return Lexicon(self.lexicon.entries | made) if made else self.lexicon

    def for_list(self, words: list[str], known: Sequence[Callable[[], Lexicon]]) -> Entries:
        """For words of a list that none of `known` has. The largest of those is the teacher."""
        return self.list_pronouncer(known).words(words)

    def list_pronouncer(self, known: Sequence[Callable[[], Lexicon]]) -> Pronouncer:
        """What `for_list` asks. It learns spelling once, however often it is used."""
        teacher = max((load() for load in known), key=lambda lexicon: len(lexicon.entries))
        return Pronouncer(teacher, lambda: teacher, self._learner, self.guesses)

    def with_transcripts(
        self, utterances: Sequence[Utterance], phones: Collection[str], training: bool = False
    ) -> tuple[list[Utterance], Lexicon]:
        """The utterances as the job should read them, and a lexicon of all that can be said."""
        lexicon, kind = self.lexicon, self._config["transcripts"]
        utterances, numbers, symbols = list(utterances), set[int](), Entries()
        if kind != "words":
            found = phone_transcripts(utterances, lexicon, phones, forced=kind == "phones")
            utterances, numbers, symbols = found
        if kind == "phones" and not symbols:
            raise InputError(f"transcripts=phones, but they have none of {examples(phones)}")
        if numbers and kind == "auto":
            message = "%s read as phones; transcripts=words reads them as words"
            self._say(message % counted(len(numbers), "transcript"))
        texts = [each.text for i, each in enumerate(utterances) if each.text and i not in numbers]
        if symbols and not texts:
            return utterances, Lexicon(symbols)

        if labels := _labels(texts, lexicon):
            self._say(f"taken for labels or notes, not speech: {examples(labels)}")
        # Guessing every word would hide that the lexicon is the wrong one.
        words = (word for text in texts for word in tokenise(text, lexicon))
        guess = not training or any(word in lexicon.entries for word in words)
        learn, settled = (
            self._learner if guess else None,
            set(map(lexicon.find, self.extra.entries)),
        )
        pronouncer = Pronouncer(lexicon, self._teacher, learn, self.guesses, settled)
        most = _TRAINING_GUESSES if training else _ALIGNING_GUESSES
        made = pronouncer.transcripts((tokenise(t, lexicon) for t in texts), most, not training)
        for symbol, variants in symbols.items():  # K may be a phone here and a letter there
            word = made.get(symbol) or lexicon.entries.get(lexicon.find(symbol) or "", ())
            made[symbol] = distinct(variants + word)
        return utterances, Lexicon(lexicon.entries | made) if made else lexicon

    def keep_heard(self, records: Iterable[Record]) -> None:
        """Of each word's guesses, keep those that these alignments chose, or else the first."""
        heard: dict[str, Counter[tuple[str, ...]]] = defaultdict(Counter)
        for record in records if self.guesses else ():
            if words := [word for word in record["words"] if word["symbol"] in self.guesses]:
                middles = [phone["start"] + phone["duration"] / 2 for phone in record["phones"]]
                for word in words:
                    first = bisect.bisect(middles, word["start"])
                    last = bisect.bisect(middles, word["start"] + word["duration"])
                    phones = tuple(phone["symbol"] for phone in record["phones"][first:last])
                    heard[word["symbol"]][phones] += 1
        for word, variants in self.guesses.items():
            counts = heard[word]
            chosen = sorted((v for v in variants if counts[v.phones]), key=lambda v: -counts[v[0]])
            self.guesses[word] = tuple(chosen) or variants[:1]

    def write(self, folder: Path) -> Metrics:
        """Write the guesses as a lexicon, and return what `metrics.json` says of them."""
        if self.guesses:
            with create(folder / GUESSES) as file:
                for word, variants in sorted(self.guesses.items()):
                    file.writelines(f"{word}\t{' '.join(each.phones)}\n" for each in variants)
        return {"guessed_words": len(self.guesses)}

    @property
    def _is_limited(self) -> bool:
        """A list of words says what may be recognised."""
        return self._config["lexicon"] in self.lists

    @property
    def _learner(self) -> Callable[[Lexicon], g2p.JointSequenceModel] | None:
        return self._learn if self._config["guess"] else None

    def _say(self, how: str) -> None:
        """How the transcripts were read."""
        logger.info("%s", how)
        note("transcripts", how)

    def _teacher(self) -> Lexicon:
        """Never with `extra`, so that a correction does not mean learning again."""
        own = self._base.entries
        if self._wider and len(own) < _SMALL and len((wider := self._wider()).entries) > len(own):
            shared = sum(wider.find(word) is not None for word in own)
            if 3 * shared >= 2 * len(own) or self._is_limited:
                return wider
        return self._base

    def _learn(self, lexicon: Lexicon) -> g2p.JointSequenceModel:
        def learn() -> Arrays:
            return g2p.JointSequenceModel.learn(lexicon).arrays

        inputs = ["g2p", g2p.VERSION, lexicon_digest(lexicon)]
        arrays = cached_arrays(learn, inputs, "the lexicon", self._config.values.get("cache"))
        if not arrays:
            message = "no word is guessed: spelling cannot be learnt from the lexicon's %s"
            logger.info(message, counted(len(lexicon.entries), "word"))
        return g2p.JointSequenceModel(arrays)


def guess_lines(metrics: Metrics) -> list[str]:
    if not (count := metrics.get("guessed_words")):
        return []
    advice = "which you may correct and give as extra_lexicon"
    return [f"guessed how to say {counted(count, 'word')}: {GUESSES}, {advice}"]


def _labels(texts: Iterable[str], lexicon: Lexicon) -> list[str]:
    removed: list[str] = []
    for text in texts:
        strip_markup(text, lexicon.find, removed)
    return list(dict.fromkeys(removed))
