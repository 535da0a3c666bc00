"""Ready-made features of an invented language, with known boundaries: a corpus in milliseconds."""

import numpy as np

from segscore.lexicons.lexicon import Lexicon, Pronunciation

SIZE = 8
SPELLINGS = {"bad": "b a d", "bid": "b i d", "dab": "d a b", "sulu": "s u l u", "ali": "a l i"}
_CENTRES = dict(zip("_abdilsu", 5 * np.eye(SIZE), strict=True))


def lexicon(spellings=SPELLINGS):
    return Lexicon({w: (Pronunciation(tuple(text.split())),) for w, text in spellings.items()})


def speak(words, random, spellings=SPELLINGS, frames=(6, 12), pause=(6, 12)):
    """Features [T, F], and the first frame of each word."""
    rows, starts = [], []
    for word in [*words, None]:
        if not (rows and word) or random.random() < 0.3:
            rows += [_CENTRES["_"]] * random.integers(*pause)
        starts.append(len(rows))
        for phone in spellings[word].split() if word else ():
            rows += [_CENTRES[phone]] * random.integers(*frames)
    steady = np.pad(rows, ((1, 1), (0, 0)), "edge")
    smooth = (steady[:-2] + 2 * steady[1:-1] + steady[2:]) / 4
    return (smooth + random.normal(0, 0.5, smooth.shape)).astype(np.float32), starts[:-1]


def write_corpus(folder, spoken):
    """A Kaldi folder of one speaker's (transcript, features) pairs."""
    folder.mkdir(parents=True)
    tables = {"wav.scp": "", "text": "", "utt2spk": ""}
    for i, (text, features) in enumerate(spoken):
        np.save(folder / f"u{i:03}.npy", features)
        for name, value in zip(tables, (f"u{i:03}.npy", text, "speaker"), strict=True):
            tables[name] += f"u{i:03} {value}\n"
    for name, lines in tables.items():
        (folder / name).write_text(lines)
    return folder


def corpus(folder, sentences, seed=0, **manner):
    """The folder, and where each sentence's words start."""
    random = np.random.default_rng(seed)
    spoken = [speak(text.split(), random, **manner) for text in sentences]
    pairs = zip(sentences, (features for features, _ in spoken), strict=True)
    return write_corpus(folder, pairs), [starts for _, starts in spoken]
