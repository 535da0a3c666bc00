"""The digest by which run folders and caches know a corpus, and what keeps a job true to it."""

import contextlib
import hashlib
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from segscore.audio.reading import hash_content
from segscore.errors import InputError, UnreadableError
from segscore.kernels.backends import thread_map
from segscore.records.utterances import Utterance
from segscore.settings.runtime import Reading

_STRETCH = 256  # utterances that one thread digests; it is part of every stored digest


class DigestedCorpus(NamedTuple):
    utterances: list[Utterance]  # each one that could not be read now has that as its `problem`
    digest: str


def digest_corpus(
    utterances: Sequence[Utterance], reading: Reading, threads: int
) -> DigestedCorpus:
    """Digest every id, speaker, transcript and byte of audio, but not where the files are.

    A job must read the utterances that this returns. One that was unreadable here fails there too,
    even if its file has come back, so the results always belong to the digest.
    """

    def digest_stretch(first: int) -> tuple[list[Utterance], bytes]:
        settled, digest = [], hashlib.sha256()
        for utterance in utterances[first : first + _STRETCH]:
            try:
                content = hash_content(utterance, reading)
            except InputError as error:  # it will fail; once it is mended, the corpus is another
                content = error.cause
                if isinstance(error, UnreadableError):
                    utterance = replace(utterance, problem=error.cause)
            settled.append(utterance)
            text = utterance.text and utterance.text.replace("\n", " ")
            facts = (utterance.id, utterance.speaker, text, utterance.recording, content)
            digest.update(ascii(facts).encode())
            if utterance.cues:
                digest.update(ascii(utterance.cues).encode())
            if utterance.side or (utterance.has_features and utterance.is_segment):
                digest.update(ascii((utterance.side, utterance.start)).encode())
        return settled, digest.digest()

    stretches = thread_map(digest_stretch, range(0, len(utterances), _STRETCH), threads)
    whole = hashlib.sha256(b"".join(digest for _, digest in stretches))
    settled = itertools.chain.from_iterable(some for some, _ in stretches)
    return DigestedCorpus(list(settled), whole.hexdigest())


@contextlib.contextmanager
def stop_if_unreadable() -> Iterator[None]:
    """Stop the job if audio that it has digested cannot be read inside this block.

    The cause may pass, as when a disk is briefly away. If the job went on without that audio, its
    journals, caches and results would hold part of the corpus under the digest of all of it.
    """
    try:
        yield
    except UnreadableError as error:
        raise OSError(
            f"{error}. It could be read when the job began. Finished work is kept: restore it, "
            "and run the same command again."
        ) from None


def require_unchanged(corpus: DigestedCorpus, reading: Reading, threads: int) -> None:
    """Stop the job if a recording was changed while it was being read."""
    if digest_corpus(corpus.utterances, reading, threads).digest != corpus.digest:
        raise OSError("the corpus changed while the job was reading it. Run it again.")
