"""Rebuild the bundled English model from the training splits of LibriSpeech, AN4 and CMU ARCTIC.

.venv/bin/python scripts/make_english_model.py WORK_FOLDER [DATA_FOLDER]

The work folder keeps every step, so a second run in it repeats only those that have changed.

This trains a convolutional network. The model that is bundled has a bottleneck network instead, and
the script of commit 5a80e3a rebuilds that one. A new model needs `fit_spotting.py` and
`make_assessment_fits.py` to be run again.
"""

import dataclasses
import sys
from pathlib import Path

import numpy as np
import soundfile
import torch
from torchaudio.functional import fftconvolve, highpass_biquad, resample

import segscore
from segscore.corpora.layouts import read_corpus
from segscore.records.utterances import Utterance
from segscore.settings.runtime import Reading, Runtime
from segscore.settings.training import Training
from segscore.training.recipe import train_model

ROOT = Path(__file__).resolve().parents[1]
CORPORA = ("librispeech", "an4", "arctic")
TELEPHONE_EVERY, ROOM_EVERY = 4, 8  # utterances
SETTINGS = Training(sample_rate=16000)


def by_telephone(utterance: Utterance, folder: Path, line: bool) -> Utterance:
    """A copy at 8 kHz. On a `line` it also loses what is below 300 Hz, and is coded as μ-law."""
    path = folder / f"{utterance.id}.wav"
    if not path.exists():
        samples, rate = soundfile.read(utterance.source, dtype="float32")
        narrow = resample(torch.from_numpy(samples), rate, 8000, lowpass_filter_width=32)
        narrow = highpass_biquad(narrow, 8000, 300) if line else narrow.clamp(-1, 1)
        soundfile.write(path, narrow.numpy(), 8000, "ULAW" if line else "PCM_16")
    return Utterance(f"{utterance.id}-8k", path, f"{utterance.speaker}-8k", utterance.text)


def in_room(utterance: Utterance, folder: Path, seed: int) -> Utterance:
    """A copy with the echoes of a small room, and noise 20 to 40 dB below the speech."""
    path, random = folder / f"{utterance.id}-room.wav", np.random.default_rng(seed)
    if not path.exists():
        samples, rate = soundfile.read(utterance.source)
        decay = round(rate * random.uniform(0.15, 0.6))  # samples in which echoes lose 60 dB
        echoes = random.standard_normal(decay) * np.logspace(0, -3, decay)
        echoes *= 10 ** (-random.uniform(3, 15) / 20) / np.linalg.norm(echoes)
        echoes[0] = 1  # the direct sound
        heard = fftconvolve(*map(torch.from_numpy, (samples, echoes))).numpy()[: len(samples)]
        heard += random.normal(0, heard.std() * 10 ** (-random.uniform(20, 40) / 20), len(heard))
        soundfile.write(path, heard / max(np.abs(heard).max(), 1), rate, "PCM_16")
    return Utterance(f"{utterance.id}-room", path, f"{utterance.speaker}-room", utterance.text)


def main() -> None:
    work = Path(sys.argv[1]).resolve()
    data = Path(sys.argv[2] if sys.argv[2:] else ROOT.parent / "shared/data").resolve()
    (copies := work / "copies").mkdir(parents=True, exist_ok=True)
    said = [each for name in CORPORA for each in read_corpus(data / name / "train", Reading())]
    lines = set(sorted({each.speaker or "" for each in said})[::2])
    heard = said + [by_telephone(u, copies, u.speaker in lines) for u in said[::TELEPHONE_EVERY]]
    heard += [in_room(u, copies, seed) for seed, u in enumerate(said[1::ROOM_EVERY])]
    lexicon = segscore.read_lexicon(data / "cmudict/cmudict.dict")
    trained = train_model(heard, lexicon, SETTINGS, Runtime(), Reading(), work / "steps")
    print(trained.metrics, f"{len(trained.failures)} utterances failed")
    # A model without words takes them from the `cmudict` package.
    model = dataclasses.replace(trained.model, lexicon=segscore.Lexicon({}))
    segscore.save_model(model, ROOT / "engine/segscore/bundled/english")


if __name__ == "__main__":
    main()
