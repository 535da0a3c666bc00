"""One long file against its utterances apart, decoded as whole processes on one core.

scripts/benchmark long_recordings [model=english] [splits=dev,other,clean] [repeats=3]

Both sides read WAV files, and no utterance names its speaker. The three splits make an hour.
"""

import json

import numpy as np
import soundfile
from hard_speech import load_audio
from harness import DATA, command, options, ratio, scratch, table

LM = DATA / "librispeech/novels.arpa.gz"


def main() -> None:
    given = options(__doc__, model="english", splits="dev,other,clean", repeats="3", lm=str(LM))
    said = [a for split in given["splits"].split(",") for a in load_audio(f"librispeech/{split}")]
    joined = np.concatenate([audio.samples for audio in said])
    whole = said[0]._replace(samples=joined, text=" ".join(audio.text for audio in said))
    corpora = {"apart": said, "one file": [whole], "warm-up": said[:1]}
    seconds = {"apart": [], "one file": []}
    rates = {}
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
                rates[name] = json.loads((out / "metrics.json").read_text())["wer"]
    rows = [
        [name, f"{rates[name]:.2%}", f"{np.median(times):.0f}", ratio(times, seconds["apart"], 2)]
        for name, times in seconds.items()
    ]
    table([f"{len(joined) / whole.rate / 60:.0f} minutes", "WER", "CPU s", "against apart"], rows)


if __name__ == "__main__":
    main()
