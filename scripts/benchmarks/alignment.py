"""Alignment with the bundled English model: boundaries, a long recording, and speed.

scripts/benchmark alignment [parts=boundaries,long,speed] [model=FOLDER] [device=cuda]
"""

from collections import defaultdict
from typing import Any

import numpy as np
import soundfile
import sphinx_peer
from harness import DATA, command, fastest, options, scratch, table
from rapidfuzz.distance import Levenshtein

import segscore

CMUDICT = DATA / "cmudict/cmudict.dict"


def boundaries(model: str, **keys: Any) -> list[str]:
    """Phones are paired by least edits. A boundary is the start of a phone, or of a pause."""
    reference = defaultdict(list)
    for line in (DATA / "arctic/test/reference-phones.ctm").read_text().splitlines():
        name, _, start, duration, phone = line.split()
        if phone not in ("sil", "pau"):
            phone = phone.replace("ax", "ah").upper()
            reference[name].append(segscore.Span(phone, float(start), float(duration), 0))
    errors = []
    for result in segscore.align(model, DATA / "arctic/test", lexicon=CMUDICT, **keys).results():
        theirs, ours = reference[result.id], result.phones
        for block in Levenshtein.opcodes(*([p.symbol for p in each] for each in (theirs, ours))):
            places = range(block.src_start, block.src_end), range(block.dest_start, block.dest_end)
            for i, j in zip(*places, strict=False):
                errors.append(ours[j].start - theirs[i].start)
                end = theirs[i].start + theirs[i].duration
                if i + 1 == len(theirs) or theirs[i + 1].start > end + 1e-4:
                    errors.append(ours[j].start + ours[j].duration - end)
    offset = np.median(errors)
    within = np.mean(np.abs(errors - offset) <= 0.02 + 1e-6)
    note = f"{len(errors)} boundaries, an offset of {1000 * offset:.0f} ms removed"
    return ["`arctic/test` phone boundaries", f"{within:.1%} within 20 ms", note]


def long(model: str, **keys: Any) -> list[str]:
    corpus = DATA / "an4/train"
    files, starts, words = sphinx_peer.table(corpus / "wav.scp"), [], []
    with scratch() as folder:
        with soundfile.SoundFile(folder / "joined.flac", "w", 16000, 1) as joined:
            for result in segscore.align(model, corpus, lexicon=CMUDICT, **keys).results():
                starts += [joined.frames / 16000 + word.start for word in result.words]
                words += [word.symbol for word in result.words]
                joined.write(soundfile.read(corpus / files[result.id], dtype="int16")[0])
        (folder / "joined.txt").write_text(" ".join(words))
        inputs = {"model": model, "corpus": folder / "joined.flac", "lexicon": CMUDICT}
        used = command("align", **inputs, out=folder / "out", **keys)
        (result,) = segscore.Run(folder / "out", {}).results()
    within = np.mean(np.abs(np.array([word.start for word in result.words]) - starts) <= 0.05)
    what = f"`an4/train` as one recording of {result.duration / 60:.0f} minutes"
    cost = f"{used.peak_mb:.0f} MB, {used.seconds:.0f} s"
    return [what, f"{within:.1%} of word starts within 50 ms of their utterance's", cost]


def speed(model: str, **keys: Any) -> list[str]:
    """Both have loaded their models and dictionaries before the clock starts."""
    corpus, sphinx, loaded = (
        DATA / "an4/test",
        sphinx_peer.decoder(lm=None),
        segscore.load_model(model),
    )
    said = set(" ".join(sphinx_peer.table(corpus / "text").values()).lower().split())
    entries = segscore.read_lexicon(CMUDICT).entries
    lexicon = segscore.Lexicon({word: entries[word] for word in sorted(said & entries.keys())})

    def align() -> segscore.Run:
        return segscore.align(loaded, corpus, lexicon=lexicon, threads=1, **keys)

    audio, aligned = align().metrics["audio_seconds"], sphinx_peer.align(sphinx, corpus)
    own, other = fastest(align, lambda: sphinx_peer.align(sphinx, corpus))
    against = f"{other / own:.1f}× pocketsphinx ({audio / other:.0f}×; it aligned {aligned} of 130)"
    return ["words and phones of `an4/test`, one core", f"{audio / own:.0f}× real time", against]


if __name__ == "__main__":
    given = options(__doc__, parts="boundaries,long,speed", model="english")
    chosen = [
        part for part in (boundaries, long, speed) if part.__name__ in given["parts"].split(",")
    ]
    rows = [part(given["model"], device=given["device"]) for part in chosen]
    table(["what", "segscore", "beside"], rows)
