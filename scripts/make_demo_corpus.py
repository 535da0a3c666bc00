"""Rebuild the synthetic corpus in engine/segscore/bundled/demo.

    python scripts/make_demo_corpus.py [FOLDER]

Needs the espeak-ng program and the `dev` extra. Writes train/, test/, lexicon.txt and
commands.arpa; commands.gram and README.md in that folder are source files.
"""

import io
import itertools
import math
import random
import shutil
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import soundfile
from scipy.signal import resample_poly

RATE = 16_000
# espeak-ng's variants of its American voice, and the sentences that each one says.
VOICES = {
    "train": (["m1", "m2", "m3", "m6", "m7", "f1", "f2", "f4", "klatt", "klatt2"], 26),
    "test": (["m4", "m5", "f3", "f5"], 12),
}
LEXICON = """\
back B AE K
call K AO L
dial D AY AH L
eight EY T
five F AY V
forward F AO R W ER D
four F AO R
go G OW
halt HH AO L T
left L EH F T
lights L AY T S
move M UW V
nine N AY N
off AO F
oh OW
on AO N
one W AH N
please P L IY Z
right R AY T
seven S EH V AH N
six S IH K S
steps S T EH P S
stop S T AA P
the DH AH
three TH R IY
turn T ER N
two T UW
zero Z IY R OW
"""
DIGITS = ["zero", "oh", "one", "two", "three", "four", "five", "six", "seven", "eight", "nine"]


def sentence(rng: random.Random) -> str:
    pick = rng.choice
    state, steps = pick(["on", "off"]), pick(DIGITS[3:]) + " steps"
    commands = [
        f"{pick(['call', 'dial'])} {' '.join(rng.choices(DIGITS, k=rng.randint(3, 5)))}",
        f"{pick(['go', 'move'])} {pick(['forward', 'back'])} {pick([steps, steps, ''])}",
        f"{pick(['turn', 'go'])} {pick(['left', 'right'])}",
        pick([f"lights {state}", f"turn the lights {state}", f"turn {state} the lights"]),
        pick(["stop", "halt"]),
    ]
    command = rng.choices(commands, weights=[4, 2.5, 1.2, 1.5, 0.8])[0].strip()
    return pick([command] * 5 + [f"please {command}", f"{command} please"])


def speak(text: str, voice: str, rng: random.Random) -> np.ndarray:
    """Speech with a pause at each end and faint noise, since no microphone gives exact zeros."""
    speed, pitch = rng.randint(140, 185), rng.randint(40, 60)
    command = ["espeak-ng", "--stdout", "-z", f"-ven-us+{voice}", f"-s{speed}", f"-p{pitch}", text]
    wave = subprocess.run(command, check=True, capture_output=True).stdout
    samples, rate = soundfile.read(io.BytesIO(wave))
    samples = resample_poly(samples, RATE, rate)
    samples *= rng.uniform(0.4, 0.7) / np.abs(samples).max()
    samples = np.pad(samples, [int(RATE * rng.uniform(0.12, 0.3)) for _ in range(2)])
    return samples + np.random.default_rng(rng.getrandbits(32)).normal(0, 0.002, len(samples))


def write_split(folder: Path, voices: list[str], count: int) -> list[str]:
    shutil.rmtree(folder / "audio", ignore_errors=True)
    (folder / "audio").mkdir(parents=True)
    rows = []
    for voice in voices:
        rng = random.Random(voice)
        for number in range(count):
            name, text = f"{voice}-{number:02d}", sentence(rng)
            audio = f"audio/{name}.ogg"
            # Opus, because Vorbis puts 3 KB of tables in every file.
            samples = speak(text, voice, rng)
            soundfile.write(folder / audio, samples, RATE, "OPUS", compression_level=0.92)
            rows.append((name, audio, text, voice))
    for column, table in enumerate(["wav.scp", "text", "utt2spk"], 1):
        (folder / table).write_text("".join(f"{row[0]} {row[column]}\n" for row in sorted(rows)))
    return [row[2] for row in rows]


def bigram_model(texts: list[str], discount: float = 0.5) -> str:
    """Interpolated absolute discounting, in ARPA form."""
    sentences = [["<s>", *text.split(), "</s>"] for text in texts]
    pairs = Counter(pair for words in sentences for pair in itertools.pairwise(words))
    before = Counter(first for first, _ in pairs.elements())
    after = Counter(second for _, second in pairs.elements())
    unigram = {word: count / after.total() for word, count in after.items()}
    kinds = Counter(first for first, _ in pairs)
    spare = {word: discount * kinds[word] / count for word, count in before.items()}

    lines = ["\\data\\", f"ngram 1={len(unigram) + 1}", f"ngram 2={len(pairs)}", "", "\\1-grams:"]
    for word in sorted({*before, *after}):
        weight = math.log10(unigram[word]) if word in unigram else -99
        lines.append(f"{weight:.4f}\t{word}\t{math.log10(spare.get(word, 1)):.4f}")
    lines += ["", "\\2-grams:"]
    for (first, second), count in sorted(pairs.items()):
        p = (count - discount) / before[first] + spare[first] * unigram[second]
        lines.append(f"{math.log10(p):.4f}\t{first} {second}")
    return "\n".join([*lines, "", "\\end\\", ""])


def main() -> None:
    if not shutil.which("espeak-ng"):
        sys.exit("espeak-ng is not installed (on Debian: apt install espeak-ng)")
    bundled = Path(__file__).resolve().parents[1] / "engine/segscore/bundled/demo"
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else bundled
    texts = {split: write_split(folder / split, *plan) for split, plan in VOICES.items()}
    (folder / "lexicon.txt").write_text(LEXICON)
    (folder / "commands.arpa").write_text(bigram_model(texts["train"]))
    size = sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
    print(f"wrote {sum(map(len, texts.values()))} utterances, {size / 1e6:.2f} MB, to {folder}")


if __name__ == "__main__":
    main()
