"""pocketsphinx, from audio files to text or to times. As a program, it decodes a corpus."""

import sys
from pathlib import Path
from typing import Any

import pocketsphinx
import soundfile


def table(path: Path) -> dict[str, str]:
    return dict(line.split(maxsplit=1) for line in path.read_text().splitlines())


def decoder(**config: Any) -> pocketsphinx.Decoder:
    """With its default beams; without `hmm`, with its own English model."""
    paths = {key: value and str(value) for key, value in config.items()}
    return pocketsphinx.Decoder(loglevel="FATAL", **paths)


def decode(sphinx: pocketsphinx.Decoder, corpus: Path) -> dict[str, str]:
    texts = {}
    for name, file in table(corpus / "wav.scp").items():
        _process(sphinx, _samples(corpus / file))
        texts[name] = sphinx.hyp().hypstr if sphinx.hyp() else ""
    return texts


def align(sphinx: pocketsphinx.Decoder, corpus: Path) -> int:
    """Align words and then phones. Returns how many utterances it could align."""
    texts, aligned = table(corpus / "text"), 0
    for name, file in table(corpus / "wav.scp").items():
        samples = _samples(corpus / file)
        try:
            sphinx.set_align_text(texts[name].lower())
            _process(sphinx, samples)
            sphinx.set_alignment()
            _process(sphinx, samples)
        except RuntimeError:
            continue
        aligned += bool([phone.start for word in sphinx.get_alignment() for phone in word])
    return aligned


def _samples(path: Path) -> bytes:
    return soundfile.read(path, dtype="int16")[0].tobytes()


def _process(sphinx: pocketsphinx.Decoder, samples: bytes) -> None:
    sphinx.start_utt()
    sphinx.process_raw(samples, full_utt=True)
    sphinx.end_utt()


if __name__ == "__main__":
    hmm, lm, lexicon, folder = sys.argv[1:]
    for item in decode(decoder(hmm=hmm, lm=lm, dict=lexicon), Path(folder)).items():
        print(*item)
