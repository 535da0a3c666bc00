"""File names for utterance ids."""

import hashlib
import re
import unicodedata
from collections.abc import Iterable

_MAX_BYTES = 160  # file systems allow 255; the rest is for a digest and extensions
_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)  # Windows reserves them


def safe_name(utterance_id: str, *, keep_case: bool = False) -> str:
    """A file name, without extension, that stays in its folder and that no other id has.

    An ordinary id is its own name. Any other becomes a readable part, `~` and a digest. So does
    one with capitals, since many file systems ignore case, unless `keep_case` is set.
    """
    composed = unicodedata.normalize("NFC", utterance_id)
    readable = re.sub(r"[^\w.+=,@() -]|^[. -]|[. ]$", "_", composed)
    readable = readable.encode()[:_MAX_BYTES].decode(errors="ignore")
    if _DEVICE.match(readable) or not readable:
        readable = "_" + readable
    if readable == utterance_id and (keep_case or readable == readable.casefold()):
        return readable
    digest = hashlib.sha256(utterance_id.encode(errors="surrogatepass")).hexdigest()
    return f"{readable}~{digest[:16]}"


def safe_names(utterance_ids: Iterable[str]) -> dict[str, str]:
    """`safe_name` for a whole corpus, where capitals need a digest only if two ids clash."""
    groups: dict[str, set[str]] = {}
    for utterance_id in utterance_ids:
        groups.setdefault(utterance_id.casefold(), set()).add(utterance_id)
    return {
        utterance_id: safe_name(utterance_id, keep_case=len(group) == 1)
        for group in groups.values()
        for utterance_id in group
    }
