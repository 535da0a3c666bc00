"""Right transcripts of speech that the model finds hard, and words that were added to a sentence.

No unscripted speech is at hand. Learners stand in for it, and so does read speech that is hurried
or drawn out; the right times of that are those of the original, scaled.
"""

import random
from typing import Any

import av
import numpy as np
from harness import DATA

import segscore
from segscore.audio.reading import read_samples
from segscore.corpora.layouts import read_corpus
from segscore.settings.runtime import Reading

Rows = list[list[str]]

_TEMPOS = (2.0, 0.4)
_SENTENCES = 20
_ADDED = 12


def load_audio(corpus: str, step: int = 1) -> list[segscore.Audio]:
    utterances = read_corpus(DATA / corpus, Reading())[::step]
    return [
        segscore.Audio(*read_samples(each, Reading())[:2], each.text, each.speaker, each.id)
        for each in utterances
    ]


def change_tempo(audio: segscore.Audio, tempo: float) -> segscore.Audio:
    """Play it faster or slower at the same pitch. FFmpeg's filter is used twice, for its range."""
    graph = av.filter.Graph()
    source = graph.add_abuffer(sample_rate=audio.rate, format="flt", layout="mono")
    filters = [graph.add("atempo", str(tempo**0.5)) for _ in range(2)]
    graph.link_nodes(source, *filters, graph.add("abuffersink")).configure()
    frame = av.AudioFrame.from_ndarray(audio.samples[None], "flt", "mono")
    frame.sample_rate = audio.rate
    graph.push(frame)
    graph.push(None)
    pieces = []
    try:
        while True:
            pieces.append(graph.pull().to_ndarray()[0])
    except EOFError:
        return audio._replace(samples=np.concatenate(pieces))


def describe_skips(results: list[segscore.Result]) -> str:
    words = sum(len(result.words) for result in results)
    skipped = sum(len(result.skipped_words) for result in results)
    return f"{skipped / words:.2%} of {words} words get no time"


def learners(model: Any, split: str = "dev", **keys: Any) -> Rows:
    results = segscore.Aligner(model, **keys).align(load_audio(f"speechocean/{split}"))
    flagged = sum(len(r.flags) for r in results) / sum(len(r.words) for r in results)
    return [[f"`speechocean/{split}`", describe_skips(results), f"{flagged:.1%} flagged"]]


def tempos(model: Any, **keys: Any) -> Rows:
    aligner, said = segscore.Aligner(model, **keys), load_audio("librispeech/other", 2)
    starts = np.array([word.start for result in aligner.align(said) for word in result.words])
    rows = []
    for tempo in _TEMPOS:
        results = aligner.align([change_tempo(audio, tempo) for audio in said])
        found = np.array([word.start for result in results for word in result.words])
        near = f"{np.mean(np.abs(found - starts / tempo) <= 0.15):.1%} start within 150 ms"
        rows.append([f"`librispeech/other` at {tempo:g}× its tempo", describe_skips(results), near])
    return rows


def additions(model: Any, **keys: Any) -> Rows:
    """Words of another sentence go in at a random place. Found means that 10 get no time."""
    said, draw = load_audio("librispeech/dev", 5)[:_SENTENCES], random.Random(0)
    places, changed = [], []
    for audio in said:
        words = audio.text.split()
        others = [other.text.split() for other in said if other is not audio]
        added = draw.choice([other for other in others if len(other) >= _ADDED])[:_ADDED]
        places.append(place := draw.randrange(len(words) + 1))
        changed.append(audio._replace(text=" ".join([*words[:place], *added, *words[place:]])))
    results = segscore.Aligner(model, **keys).align(changed)
    skipped = [
        sum(not word.duration for word in result.words[place : place + _ADDED])
        for result, place in zip(results, places, strict=True)
    ]
    found = f"found in {sum(count >= _ADDED - 2 for count in skipped)} of {len(said)}"
    share = f"{sum(skipped)} of {_ADDED * len(said)} get no time"
    return [[f"{_ADDED} unspoken words added to a sentence", found, share]]
