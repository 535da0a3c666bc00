"""Decoding `arctic/test` with large n-gram models and the bundled English model.

scripts/benchmark language [parts=exact,beam,large] [model=FOLDER] [device=cuda]
"""

import random
import time
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import sphinx_peer
from harness import DATA, SHARED, command, fastest, options, scratch, table

import segscore
from segscore.commands.decode import DecodeWorker
from segscore.decoding.error_rates import ErrorRates
from segscore.features.blocks import speaker_blocks
from segscore.formats.arpa import read_arpa
from segscore.formats.corpus import read_corpus
from segscore.formats.transcripts import tokenise
from segscore.graphs.ngrams import ngram_graph
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.search import Decoding

CMUDICT, CORPUS = DATA / "cmudict/cmudict.dict", DATA / "arctic/test"
LM = SHARED / "formats/arpa/test_lm.arpa"
WORDS, TOKENS = 20_000, 400_000


class Ready:
    """A decoder whose graph is built, so that building and decoding are timed apart."""

    def __init__(self, model: str, lm: Path, device: str, **settings: Any) -> None:
        start, loaded = time.perf_counter(), segscore.load_model(model)
        self.lexicon = loaded.fit_lexicon(segscore.read_lexicon(CMUDICT))[0]
        graph, runtime = ngram_graph(read_arpa(lm), self.lexicon), Runtime(device=device, threads=1)
        self._decoder = DecodeWorker(
            loaded, self.lexicon, graph, Decoding(**settings), Reading(), None, runtime
        )
        self.built, self.audio = time.perf_counter() - start, 0.0

    def __call__(self) -> dict[str, str]:
        blocks = self._decoder.results(speaker_blocks(read_corpus(CORPUS, Reading())))
        results = [result for block in blocks for result in block]
        self.audio = sum(result.duration for result in results)
        return {result.id: result.text for result in results}

    def error_rate(self, texts: dict[str, str]) -> float:
        rates = ErrorRates()
        for name, reference in sphinx_peer.table(CORPUS / "text").items():
            rates.add(tokenise(reference, self.lexicon), texts[name].split())
        return rates.words.rate


def exact(model: str, device: str) -> list[list[str]]:
    decoders = (Ready(model, LM, device, exact=each, confidence=False) for each in (False, True))
    pruned, whole = (decoder.error_rate(decoder()) for decoder in decoders)
    return [["`test_lm.arpa`: WER", f"{pruned:.2%}; exact search {whole:.2%}", ""]]


def beam(model: str, device: str) -> list[list[str]]:
    decoder, sphinx, theirs = Ready(model, LM, device), sphinx_peer.decoder(lm=LM), {}
    ours = decoder()
    own, other = fastest(
        decoder, lambda: theirs.update(sphinx_peer.decode(sphinx, CORPUS)), repeats=1
    )
    speed = f"{decoder.audio / own:.0f}× real time at {decoder.error_rate(ours):.1%} WER"
    peer = f"{decoder.audio / other:.0f}× at {decoder.error_rate(theirs):.1%}, with its own model"
    return [["`test_lm.arpa`, one core", speed, f"{other / own:.1f}× pocketsphinx ({peer})"]]


def write_trigrams(path: Path) -> int:
    """A back-off model of Zipf-distributed random text, whose common words are `arctic/train`'s."""
    lexicon, chance = segscore.read_lexicon(CMUDICT), random.Random(0)
    heard = tokenise(" ".join(sphinx_peer.table(DATA / "arctic/train/text").values()), lexicon)
    common = [word for word, _ in Counter(heard).most_common() if word in lexicon.entries]
    words = list(dict.fromkeys(common + chance.sample(list(lexicon.entries), WORDS)))[:WORDS]
    drawn = words + chance.choices(words, 1 / np.arange(1, WORDS + 1), k=TOKENS)
    sentences = [["<s>", *drawn[i : i + 10], "</s>"] for i in range(0, len(drawn), 10)]
    orders = [
        Counter(tuple(s[i : i + n]) for s in sentences for i in range(len(s) - n + 1))
        for n in (1, 2, 3)
    ]
    lines = ["\\data\\", *(f"ngram {n}={len(counts)}" for n, counts in enumerate(orders, 1))]
    for n, counts in enumerate(orders):
        lines.append(f"\n\\{n + 1}-grams:")
        followers, total = Counter(gram[:-1] for gram in orders[min(n + 1, 2)]), counts.total()
        for gram, count in counts.items():
            share = (count - 0.9) / orders[n - 1][gram[:-1]] if n else count / total
            rest = f"\t{np.log10(0.9 * followers[gram] / count):.4f}" if followers[gram] else ""
            lines.append(f"{np.log10(share):.4f}\t{' '.join(gram)}{rest}")
    path.write_text("\n".join([*lines, "\n\\end\\\n"]))
    return sum(map(len, orders))


def large(model: str, device: str) -> list[list[str]]:
    with scratch() as folder:
        grams = write_trigrams(lm := folder / "large.arpa")
        keys = {"model": model, "corpus": CORPUS, "lexicon": CMUDICT, "lm": lm, "device": device}
        peak = command("decode", cores=1, **keys, out=folder / "out").peak_mb
        decoder = Ready(model, lm, device)
    (seconds,) = fastest(decoder, repeats=1)
    speed = f"{decoder.audio / seconds:.0f}× real time on one core"
    what = f"a generated trigram model: {WORDS:,} words, {grams:,} n-grams"
    return [[what, f"read and built in {decoder.built:.0f} s; {speed}; {peak:.0f} MB", ""]]


if __name__ == "__main__":
    given = options(__doc__, parts="exact,beam,large", model="english")
    chosen = [part for part in (exact, beam, large) if part.__name__ in given["parts"].split(",")]
    rows = [row for part in chosen for row in part(given["model"], given["device"])]
    table(["what", "segscore", "beside"], rows)
