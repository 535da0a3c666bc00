"""Decoding `arctic/test` with a small n-gram model and the bundled English model.

scripts/benchmark language [parts=exact,beam] [model=FOLDER] [device=cuda]
"""

from pathlib import Path
from typing import Any

import sphinx_peer
from harness import DATA, SHARED, medians, options, table

import segscore
from segscore.corpora.layouts import read_corpus
from segscore.decoding.error_rates import ErrorRates
from segscore.features.blocks import speaker_blocks
from segscore.graphs.lm_graph import LmGraph
from segscore.lm.arpa import read_arpa
from segscore.recognition.recognizer import DecodingPipeline
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.search import Decoding
from segscore.text.transcripts import tokenise

CMUDICT, CORPUS = DATA / "cmudict/cmudict.dict", DATA / "arctic/test"
LM = SHARED / "formats/arpa/test_lm.arpa"


class Ready:
    """A decoder whose graph is built, so that building and decoding are timed apart."""

    def __init__(self, model: str, lm: Path, device: str, **settings: Any) -> None:
        loaded = segscore.load_model(model)
        self.lexicon = loaded.fit_lexicon(segscore.read_lexicon(CMUDICT))[0]
        graph = LmGraph.build(read_arpa(lm), self.lexicon, loaded.context)
        runtime = Runtime(device=device, threads=1)
        self._decoder = DecodingPipeline(
            loaded, self.lexicon, graph, Decoding(**settings), Reading(), None, runtime
        )
        self.audio = 0.0

    def __call__(self) -> dict[str, str]:
        blocks = self._decoder.compute_results(speaker_blocks(read_corpus(CORPUS, Reading())))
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
    own, other = medians(
        decoder, lambda: theirs.update(sphinx_peer.decode(sphinx, CORPUS)), repeats=1
    )
    speed = f"{decoder.audio / own:.0f}× real time at {decoder.error_rate(ours):.1%} WER"
    peer = f"{decoder.audio / other:.0f}× at {decoder.error_rate(theirs):.1%}, with its own model"
    return [["`test_lm.arpa`, one core", speed, f"{other / own:.1f}× pocketsphinx ({peer})"]]


if __name__ == "__main__":
    given = options(__doc__, parts="exact,beam", model="english")
    chosen = [part for part in (exact, beam) if part.__name__ in given["parts"].split(",")]
    rows = [row for part in chosen for row in part(given["model"], given["device"])]
    table(["what", "segscore", "beside"], rows)
