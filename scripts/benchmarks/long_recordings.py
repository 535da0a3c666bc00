"""One long file against its utterances apart, decoded as whole processes on one core.

scripts/benchmark long_recordings [model=english] [minutes=60] [repeats=3]
    [splits=dev,other,clean] [lm=FILE]

Both sides read WAV files, and no utterance names its speaker. The splits are repeated if they are
shorter than `minutes`. A CTC network may be given an empty `lm=`.
"""

import itertools
import json

import numpy as np
import soundfile
from hard_speech import load_audio
from harness import DATA, command, options, ratio, scratch, table

from segscore import Audio

LM = DATA / "librispeech/novels.arpa.gz"


def gather_speech(splits: list[str], seconds: float) -> list[Audio]:
    """Return the first utterances of these splits that last so long together."""
    said = []
    for audio in itertools.cycle(a for name in splits for a in load_audio(f"librispeech/{name}")):
        if seconds <= 0:
            break
        said.append(audio._replace(id=f"{len(said):05}"))
        seconds -= len(audio.samples) / audio.rate
    return said


def main() -> None:
    defaults = {"model": "english", "minutes": "60", "repeats": "3", "splits": "dev,other,clean"}
    given = options(__doc__, **defaults, lm=str(LM))
    said = gather_speech(given["splits"].split(","), 60 * float(given["minutes"]))
    joined = np.concatenate([audio.samples for audio in said])
    whole = said[0]._replace(samples=joined, text=" ".join(audio.text for audio in said))
    corpora = {"apart": said, "one file": [whole], "warm-up": said[:1]}
    seconds = {"apart": [], "one file": []}
    rates, peaks = {}, {}
    with scratch() as folder:
        for name, corpus in corpora.items():
            (folder / name).mkdir()
            for audio in corpus:
                soundfile.write(folder / name / f"{audio.id}.wav", audio.samples, audio.rate)
                (folder / name / f"{audio.id}.txt").write_text(audio.text)
        keys = {key: given[key] for key in ("model", "lm", "device")}
        command("decode", **keys, corpus=folder / "warm-up", out=folder / "warm")
        for turn in range(int(given["repeats"])):
            for name, times in seconds.items():
                out = folder / f"{name}-{turn}"
                used = command("decode", **keys, threads=1, corpus=folder / name, out=out)
                times.append(used.cpu_seconds)
                peaks[name] = max(used.peak_mb, peaks.get(name, 0))
                rates[name] = json.loads((out / "metrics.json").read_text())["wer"]
    rows = []
    for name, times in seconds.items():
        speed = f"{np.median(times):.0f}", ratio(times, seconds["apart"], 2)
        rows.append([name, f"{rates[name]:.2%}", *speed, f"{peaks[name]:,.0f}"])
    length = f"{len(joined) / whole.rate / 60:.0f} minutes"
    table([length, "WER", "CPU s", "against apart", "peak MB"], rows)


if __name__ == "__main__":
    main()
