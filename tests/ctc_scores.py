"""Invented CTC scores."""

import string

import numpy as np

import segscore
from segscore.decoding.speakers import FeatureReader
from segscore.features.scores import ScoreFrontEnd
from segscore.kernels.machine import Machine
from segscore.lexicons.lexicon import Lexicon, Pronunciation
from segscore.lexicons.tokens import TokenSet
from segscore.models.ctc import CtcModel
from segscore.records.utterances import Utterance
from segscore.settings.runtime import Reading, Runtime

CPU = Machine(Runtime(device="cpu", threads=1))
LETTERS = ["<blk>", "|", *string.ascii_lowercase]
PIECES = ["<blk>", "▁a", "▁b", "▁ab", "a", "b"]


def model_of(names):
    return CtcModel(TokenSet(tuple(names), 0), ScoreFrontEnd(len(names), 0.02))


def spelt(model, words):
    found = {word: tuple(map(Pronunciation, model.tokens.spellings(word))) for word in words}
    return Lexicon({word: variants for word, variants in found.items() if variants})


def spikes(frames, names=LETTERS):
    """Logits that favour each frame's token. A dot is the blank; `x/y` has y close behind x."""
    logits = np.zeros((len(frames), len(names)), np.float32)
    for row, frame in zip(logits, frames, strict=True):
        for rank, token in enumerate(frame.split("/")):
            row[0 if token == "." else names.index(token)] = 16 - rank
    return logits


def features(folder, model, scores, text=None):
    np.save(folder / "u.npy", scores)
    reader = FeatureReader(model, CPU, Reading())
    return next(reader.batches([[Utterance("u", folder / "u.npy", text=text)]])).features


def saved(folder, names, scores):
    """The keys of a job on these scores."""
    np.save(folder / "u.npy", scores)
    (folder / "tokens").write_text("\n".join(names) + "\n", "utf-8")
    return {"model": None, "corpus": folder / "u.npy", "tokens": folder / "tokens"}


def decoded(folder, names, scores, **keys):
    (result,) = segscore.decode(**saved(folder, names, scores), **keys).results()
    return result
