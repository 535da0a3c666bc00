"""Words that the lexicon lacks, for the alignment benchmark: guesses, and what a typo does."""

import random
import string
import time
from typing import Any

from harness import DATA, scratch

import segscore
from segscore.corpora.layouts import read_corpus
from segscore.g2p.joint_sequence import JointSequenceModel
from segscore.settings.runtime import Reading

CMUDICT = DATA / "cmudict/cmudict.dict"
ROUNDS = 3  # of typos; each puts one in every utterance


def guesses(*_: Any, **__: Any) -> list[list[str]]:
    """A guess is right if it is one of the word's pronunciations."""
    entries = segscore.read_lexicon(CMUDICT).strip_stress().entries
    held = random.Random(0).sample(list(entries), len(entries) // 10)
    rest = entries.keys() - held
    taught = segscore.Lexicon({word: ways for word, ways in entries.items() if word in rest})
    start = time.process_time()
    model = JointSequenceModel.learn(taught)
    learnt = time.process_time()
    found = model.guess(held)
    cost = f"learnt in {learnt - start:.1f} s; {len(held) / (time.process_time() - learnt):.0f}"
    right = sum(
        any(way.phones in best for way in entries[word])
        for word, best in zip(held, found, strict=True)
    )
    what = f"guesses of a held-out tenth of CMUdict, {len(held)} words"
    return [[what, f"{1 - right / len(held):.1%} of words wrong", f"{cost} words a second"]]


def decoding(model: str, **keys: Any) -> list[list[str]]:
    """With a tenth of CMUdict held out. Each guessed word is also a rival to the known ones."""
    entries = segscore.read_lexicon(CMUDICT).entries
    keys["lexicon"] = segscore.Lexicon({w: v for i, (w, v) in enumerate(entries.items()) if i % 10})
    corpus, lm = DATA / "librispeech/dev", DATA / "librispeech/novels.arpa.gz"
    on, off = (
        segscore.decode(model, corpus, lm=lm, guess=guess, **keys).metrics
        for guess in (True, False)
    )
    what = f"decoding `librispeech/dev` with {on['guessed_words']} words of its LM guessed"
    return [[what, f"{on['wer']:.2%} WER", f"{off['wer']:.2%} with `guess=false`"]]


def typos(model: str, **keys: Any) -> list[list[str]]:
    """Against the right transcript's times. A typo may happen to be another word."""
    corpus, chance = DATA / "librispeech/dev", random.Random(0)
    utterances = read_corpus(corpus, Reading())
    right = {each.id: each.words for each in segscore.align(model, corpus, **keys).results()}
    moved = trials = 0
    with scratch() as folder:
        (folder / "wav.scp").write_text("".join(f"{u.id} {u.source}\n" for u in utterances))
        (folder / "utt2spk").write_text("".join(f"{u.id} {u.speaker}\n" for u in utterances))
        for _ in range(ROUNDS):
            places, lines = {}, []
            for name, spans in right.items():
                words = [span.symbol for span in spans]
                at = places[name] = chance.choice([i for i, w in enumerate(words) if len(w) > 2])
                words[at] = mistyped(words[at], chance)
                lines.append(f"{name} {' '.join(words)}\n")
            (folder / "text").write_text("".join(lines))
            for result in segscore.align(model, folder, **keys).results():
                near = slice(max(places[result.id] - 1, 0), places[result.id] + 2)
                pairs = zip(right[result.id][near], result.words[near], strict=False)
                moved += len(result.words) != len(right[result.id]) or any(
                    max(abs(a.start - b.start), abs(a.start + a.duration - b.start - b.duration))
                    > 0.1001
                    for a, b in pairs
                )
                trials += 1
    figure = f"{moved / trials:.1%} move it or a neighbour by over 100 ms"
    return [["one typo in an utterance of `librispeech/dev`", figure, f"{trials} trials"]]


def mistyped(word: str, chance: random.Random) -> str:
    """Two letters swapped, or one dropped, added or replaced."""
    while True:
        i, letter = chance.randrange(len(word)), chance.choice(string.ascii_lowercase)
        head, own, tail = word[:i], word[i], word[i + 1 :]
        swapped = head + tail[:1] + own + tail[1:]
        typo = chance.choice(
            [swapped, head + tail, head + letter + own + tail, head + letter + tail]
        )
        if typo.lower() != word.lower():
            return typo
