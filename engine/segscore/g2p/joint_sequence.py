"""Grapheme to phoneme: a joint-sequence model, which is an n-gram model of graphones.

It needs only NumPy, so nothing is compiled before a job's first guess.
"""

import functools
import itertools
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from rapidfuzz.distance import Levenshtein

from segscore.formats.store import pack_json, unpack_json
from segscore.g2p.graphones import Strings, count_phones_of_letters
from segscore.kernels.ranges import join_ranges
from segscore.lexicons.lexicon import Lexicon, fold
from segscore.lm.kneser_ney import estimate_kneser_ney
from segscore.lm.sentences import Sentences

_ORDER = 6
_BEAM = 16  # hypotheses of a word
_MARGIN = 12.0  # how far behind the best one they may be
_RIVAL = 3.0  # a later guess is given if its log probability is this near the first's
_BATCH = 256
_LONGEST = 48  # letters
_START, _END = 0, 1
# A lexicon of fewer words is first tried on some of its own, and must get half their phones right.
_TRUSTED = 3000
_MOST_ERRORS = 0.5
_FOLDS = 5
_HANGUL = re.compile("[\uac00-\ud7a3]+")
_NO_WORD = re.compile(r"^[<\[{+]|\d")

Phones = tuple[str, ...]


@dataclass(frozen=True, eq=False)
class JointSequenceModel:
    """The n-grams are a trie of N nodes, as in `NgramModel`, over words read from their ends.

    `keys` [N] is each node's parent times the number of graphones, plus its own graphone. That
    rises with the node, and a letter's graphones are numbered together, so two bisections find
    all that a history says about a letter.
    """

    arrays: dict[str, np.ndarray]  # all of it, as a cache stores it; empty if nothing was learnt

    @classmethod
    def learn(cls, lexicon: Lexicon) -> "JointSequenceModel":
        """Learn from a lexicon. If its spelling says too little, nothing is guessed."""
        pairs = [
            (letters, variant.phones)
            for word, variants in lexicon.entries.items()
            if len(letters := _split_letters(word)) <= _LONGEST
            and letters
            and not _NO_WORD.search(word)
            for variant in variants
            if variant.phones
        ]
        if len(pairs) < _TRUSTED and _measure_error_rate(pairs) > _MOST_ERRORS:
            return cls({})
        return cls(_estimate_ngrams(pairs))

    def guess(self, words: Sequence[str], most: int = 1) -> list[list[Phones]]:
        """Guess up to `most` pronunciations of each word, the likeliest first.

        A word gets none if the lexicon lacks one of its letters.
        """
        found: list[list[Phones]] = [[] for _ in words]
        spelt = [self._number_letters(word) for word in words] if self.arrays else []
        order = sorted((i for i, each in enumerate(spelt) if each), key=lambda i: len(spelt[i]))
        for _, group in itertools.groupby(order, lambda i: len(spelt[i])):
            alike = list(group)
            for first in range(0, len(alike), _BATCH):
                batch = alike[first : first + _BATCH]
                paths, scores = self._search(np.array([spelt[i] for i in batch]))
                for i, own, totals in zip(batch, paths, scores, strict=True):
                    found[i] = self._rank_paths(own, totals, most)
        return found

    @functools.cached_property
    def _graphones(self) -> list[tuple[str, Phones]]:
        listed = unpack_json(self.arrays["graphones"])
        return [(letter, tuple(phones)) for letter, phones in listed]

    @functools.cached_property
    def _spans(self) -> dict[str, tuple[int, int]]:
        """Each letter's first graphone, and the one after its last."""
        spans: dict[str, tuple[int, int]] = {}
        for number, (letter, _) in enumerate(self._graphones):
            spans[letter] = spans.get(letter, (number,))[0], number + 1
        return spans

    def _number_letters(self, word: str) -> list[tuple[int, int]]:
        """Give each letter's span of graphones, from the end of the word.

        A letter that the lexicon never has loses its accents, and such a mark is left out.
        """
        spans = self._spans
        letters = "".join(c if c in spans else strip_accents(c) for c in _split_letters(word))
        letters = "".join(c for c in letters if c in spans or c.isalnum())
        if not 0 < len(letters) <= _LONGEST or not all(c in spans for c in letters):
            return []
        return [*(spans[c] for c in reversed(letters)), (_END, _END + 1)]

    def _search(self, spans: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A beam search of W words of L letters: graphones [W, beam, L] and scores [W, beam]."""
        words = len(spans)
        order = int(self.arrays["order"][0])
        rows = np.arange(words)[:, None]
        scores = np.zeros((words, 1), np.float32)
        paths = np.zeros((words, 1, 0), np.int64)
        # The node of a hypothesis's last n graphones, for each n; -1 where the trie has none.
        nodes = np.full((words, 1, order), -1)
        nodes[..., 0], nodes[..., 1] = 0, 1 + _START
        for low, high in spans.transpose(1, 2, 0):
            beam = scores.shape[1]
            chances = self._score_graphones(
                nodes.reshape(-1, order), low.repeat(beam), high.repeat(beam)
            )
            totals = (scores.reshape(-1, 1) + chances).reshape(words, -1)
            count = min(_BEAM, totals.shape[1])
            kept = np.argpartition(-totals, count - 1, axis=1)[:, :count]
            scores = totals[rows, kept]
            scores[scores < scores.max(1, keepdims=True) - _MARGIN] = -np.inf
            parents, graphones = np.divmod(kept, chances.shape[1])
            graphones = (graphones + low[:, None])[..., None]
            paths = np.concatenate([paths[rows, parents], graphones], 2)
            shorter = nodes[rows, parents, :-1]
            nodes = np.full((words, count, order), -1)
            live = (shorter >= 0) & np.isfinite(scores)[..., None]
            nodes[..., 0] = 0
            nodes[..., 1:][live] = self._find_nodes(
                (shorter * len(self._graphones) + graphones)[live]
            )
        return paths, scores

    def _find_nodes(self, wanted: np.ndarray) -> np.ndarray:
        keys = self.arrays["keys"]
        places = keys.searchsorted(wanted).clip(max=len(keys) - 1)
        return np.where(keys[places] == wanted, places, -1)

    def _score_graphones(self, nodes: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """[H, G]: log probabilities of graphones `low` to `high - 1` after each of H histories."""
        keys = self.arrays["keys"]
        log_probs = self.arrays["log_probs"]
        size = len(self._graphones)
        backoffs = np.where(nodes > 0, self.arrays["backoffs"][nodes], 0)
        owed = backoffs.sum(1, keepdims=True) - backoffs.cumsum(1)  # by the longer histories
        graphones = low[:, None] + np.arange((high - low).max())
        unigrams = log_probs.take(1 + graphones, mode="clip") + owed[:, :1]
        chances = np.where(graphones < high[:, None], unigrams, -np.inf)
        for length in range(1, nodes.shape[1]):
            rows = np.flatnonzero(nodes[:, length] >= 0)
            base = nodes[rows, length] * size
            first = keys.searchsorted(base + low[rows])
            counts = keys.searchsorted(base + high[rows]) - first
            children = join_ranges(first, counts)
            rows = rows.repeat(counts)
            columns = keys[children] % size - low[rows]
            chances[rows, columns] = log_probs[children] + owed[rows, length]
        return chances

    def _rank_paths(self, paths: np.ndarray, scores: np.ndarray, most: int) -> list[Phones]:
        """Rank the paths' phones. Paths with the same phones pool their probability."""
        shares: dict[Phones, float] = {}
        near = scores > scores.max() - 2 * _RIVAL
        weights = np.exp(scores[near] - scores.max()).tolist()
        for path, share in zip(paths[near, ::-1].tolist(), weights, strict=True):
            if phones := sum((self._graphones[each][1] for each in path), ()):
                shares[phones] = shares.get(phones, 0) + share
        ranked = sorted(shares, key=lambda phones: (-shares[phones], phones))[:most]
        return [each for each in ranked if shares[each] > shares[ranked[0]] * np.exp(-_RIVAL)]


_UNACCENTED = str.maketrans(
    {"ø": "o", "ł": "l", "đ": "d", "ð": "d", "ħ": "h", "ı": "i", "æ": "ae", "œ": "oe", "þ": "th"}
)


def strip_accents(word: str) -> str:
    """Remove accents and case. Marks that are vowels or voicing, as in Thai and kana, stay."""
    parts = unicodedata.normalize("NFD", fold(word).translate(_UNACCENTED))
    return unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", parts))


def _split_letters(word: str) -> str:
    """Give a word's small letters. A Korean syllable is taken apart into its own."""
    if word.isascii():
        return word.lower()
    return _HANGUL.sub(lambda found: unicodedata.normalize("NFD", found[0]), fold(word))


def _estimate_ngrams(pairs: Sequence[tuple[str, Phones]]) -> dict[str, np.ndarray]:
    spellings, sounds = zip(*pairs, strict=True)
    codes = np.frombuffer("".join(spellings).encode("utf-32-le", "surrogatepass"), np.uint32)
    alphabet = np.flatnonzero(np.bincount(codes))
    words = Strings(alphabet.searchsorted(codes), np.array(list(map(len, spellings))))
    names = sorted(set(itertools.chain.from_iterable(sounds)))
    numbers = {name: number for number, name in enumerate(names)}
    flat = np.fromiter(map(numbers.__getitem__, itertools.chain.from_iterable(sounds)), np.int64)
    said = Strings(flat, np.array(list(map(len, sounds))))

    taken = count_phones_of_letters(words, said)
    if not (usable := taken[words.starts] >= 0).any():
        return {}
    letters = words.symbols[taken >= 0]
    flat = flat[usable.repeat(said.lengths)]
    taken = taken[taken >= 0]
    firsts = np.cumsum(taken) - taken
    graphones = letters
    for k in range(taken.max()):
        phone = np.where(taken > k, 1 + flat.take(firsts + k, mode="clip"), 0)
        graphones = graphones * (len(names) + 1) + phone
        graphones = np.cumsum(np.bincount(graphones) > 0)[graphones] - 1  # numbered without gaps
    examples = np.empty(graphones.max() + 1, np.int64)
    examples[graphones] = np.arange(len(graphones))
    listed: list[tuple[str, list[str]]] = [("<s>", []), ("</s>", [])]
    listed += [
        (chr(alphabet[letters[i]]), [names[p] for p in flat[firsts[i] : firsts[i] + taken[i]]])
        for i in examples
    ]

    breaks = np.cumsum(words.lengths[usable][::-1])
    text = np.insert(graphones[::-1] + 2, breaks.repeat(2), np.tile([_END, _START], len(breaks)))
    text = np.roll(text, 1).astype(np.int32)
    lm = estimate_kneser_ney(Sentences(list(map(str, listed)), text), _ORDER)
    parents = np.repeat(np.arange(len(lm.words)), np.diff(lm.first))
    return {
        "keys": np.append(-1, parents * len(listed) + lm.words[1:]),
        "log_probs": lm.log_probs,
        "backoffs": lm.backoffs,
        "order": np.array([lm.order]),
        "graphones": pack_json(listed),
    }


def _measure_error_rate(pairs: Sequence[tuple[str, Phones]]) -> float:
    """Measure the share of wrong phones by cross-validation, on some 200 words."""
    right: dict[str, list[Phones]] = {}
    for word, own in pairs:
        right.setdefault(word, []).append(own)
    words = list(right)
    errors = phones = tried = 0
    for start in range(_FOLDS if len(words) >= _FOLDS else 0):
        held = dict.fromkeys(words[start::_FOLDS])
        model = JointSequenceModel(
            _estimate_ngrams([pair for pair in pairs if pair[0] not in held])
        )
        for word, guesses in zip(held, model.guess(list(held)), strict=True):
            for guess in guesses:
                errors += min(Levenshtein.distance(guess, own) for own in right[word])
                phones += len(right[word][0])
                tried += 1
        if tried >= 200:
            break
    return errors / phones if tried >= _FOLDS else 1.0
