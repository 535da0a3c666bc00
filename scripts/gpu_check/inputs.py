"""What the steps work on: the kit's speech and words, or for a rehearsal a scrap of them."""

import functools
import tempfile
from pathlib import Path

import soundfile

import segscore
from gpu_check import kit

# The first clip of the kit begins with this word, between these seconds.
_SCRAP = "CHAPTER", 0.2, 0.8


class Inputs:
    def __init__(self, tiny: bool) -> None:
        self.tiny = tiny

    @functools.cached_property
    def speech(self) -> Path:
        """A Kaldi data folder."""
        if not self.tiny:
            return kit.SPEECH
        word, start, end = _SCRAP
        samples, rate = soundfile.read(min(kit.SPEECH.glob("*.flac")))
        folder = Path(tempfile.mkdtemp())
        soundfile.write(folder / "scrap.flac", samples[int(start * rate) : int(end * rate)], rate)
        for table, value in (("wav.scp", "scrap.flac"), ("text", word), ("utt2spk", "reader")):
            (folder / table).write_text(f"scrap {value}\n")
        return folder

    def lexicon(self, tiny_size: int = 3) -> Path:
        """For a rehearsal, so many of the transcripts' words. They limit the language model."""
        if not self.tiny:
            return kit.LEXICON
        words = [word for word in (kit.SPEECH / "text").read_text().split() if word.isalpha()]
        wanted = {word.lower() for word in words[:tiny_size]}
        lines = kit.LEXICON.read_text().splitlines(keepends=True)
        path = Path(tempfile.mkdtemp(), "lexicon.txt")
        path.write_text("".join(line for line in lines if line.split()[0] in wanted))
        return path

    def sample_words(self, count: int) -> segscore.Lexicon:
        """About so many of the dictionary's words, evenly spread."""
        entries = list(segscore.read_lexicon(kit.LEXICON).entries.items())
        return segscore.Lexicon(dict(entries[:: len(entries) // count]))

    def repeat_speech(self, copies: int) -> Path:
        """A data folder that sorts as one copy of `speech` after another, each by new speakers."""
        folder = Path(tempfile.mkdtemp())
        for table in ("wav.scp", "utt2spk"):
            rows = [line.split() for line in (self.speech / table).read_text().splitlines()]
            with open(folder / table, "w") as file:
                for copy in range(copies):
                    for name, value in rows:
                        value = self.speech / value if table == "wav.scp" else f"{copy}-{value}"
                        print(f"{copy:05}-{name} {value}", file=file)
        return folder
