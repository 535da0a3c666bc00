"""KenLM's binary language models, listed as n-grams. KenLM's own module cannot list them."""

import math
import os
import unicodedata

import numpy as np

from segscore.errors import InputError
from segscore.formats.text import StrPath, open_again
from segscore.lm.kenlm.layout import MAGIC, Cursor, read_header
from segscore.lm.kenlm.probing import read_probing
from segscore.lm.kenlm.trie import read_trie
from segscore.lm.ngrams import LN_10, NgramList, NgramModel, build_ngram_model, merge_markers

__all__ = ["MAGIC", "read_kenlm"]

_MODULE_ORDER = 6  # the most that the kenlm package is built for
_SAMPLE = 200  # n-grams of each order


def read_kenlm(path: StrPath, encoding: str | None = None) -> NgramModel:
    """Read what `build_binary` wrote. `encoding` applies only if the words are not UTF-8."""
    with open_again(path) as stream:
        file = Cursor(stream.read(), path)
    if file.data.startswith(b"\x1f\x8b"):
        raise InputError("this is a gzipped binary KenLM model: unpack it", path)
    header = read_header(file)
    with np.errstate(invalid="ignore"):  # a damaged weight may be a signalling NaN
        words, lists = (read_trie if header.trie else read_probing)(file, header)
    file.data = b""
    vocabulary, indices = merge_markers(_decode_words(words, encoding, path))
    if len(vocabulary) < len(words):
        lists = [each._replace(words=indices[each.words]) for each in lists]
    lm = build_ngram_model(vocabulary, lists, path)
    if len(vocabulary) == len(words) and lm.order <= _MODULE_ORDER and os.path.isfile(path):
        _compare_with_kenlm(file, lm, words, lists)
    return lm


def _decode_words(words: list[bytes], encoding: str | None, path: StrPath) -> list[str]:
    for codec in ("utf-8", encoding or "utf-8"):
        try:
            return [unicodedata.normalize("NFC", word.decode(codec)) for word in words]
        except (ValueError, LookupError):
            continue
    raise InputError(
        f"its words are not {encoding or 'UTF-8'}. Give their code page, such as "
        "encoding=cp1252 (Western European) or encoding=gbk (Chinese)",
        path,
    )


def _compare_with_kenlm(
    file: Cursor, lm: NgramModel, words: list[bytes], lists: list[NgramList]
) -> None:
    """Score a sample both ways, if the `kenlm` extra is installed.

    KenLM trusts a file's pointers, so it must see only a file that has been walked whole.
    """
    try:
        import kenlm
    except ImportError:
        return
    config = kenlm.Config()
    config.show_progress, config.load_method = False, kenlm.LoadMethod.LAZY
    try:
        peer = kenlm.Model(os.fsencode(file.path), config)
    except OSError:
        raise file.make_error("is refused by KenLM itself") from None
    rng = np.random.default_rng(0)
    sample = [each.words[rng.permutation(len(each.words))[:_SAMPLE]] for each in lists]
    ngrams = [ngram for rows in sample for ngram in rows.tolist()]
    # One n-gram after another, so that backing off is compared too.
    text = [word for at in rng.permutation(len(ngrams)) for word in ngrams[at]]
    text = [word for word in text if len(words[word].split()) == 1]
    spelt = [lm.vocabulary[word] for word in text]
    scores = peer.full_scores(b" ".join(words[word] for word in text), bos=False, eos=False)
    for end, (score, _, _) in enumerate(scores, 1):
        own = lm.log_probability(spelt[max(end - lm.order, 0) : end])
        agreed = own == -math.inf or math.isclose(own, score * LN_10, rel_tol=1e-4, abs_tol=1e-3)
        file.require(agreed, f"KenLM gives {spelt[end - 1]!r} another score")
