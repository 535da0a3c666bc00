"""File names for utterance ids."""

import hashlib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable

_MAX_BYTES = 160  # file systems allow 255; the rest is for a digest and extensions
_DEVICE = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", re.IGNORECASE)  # Windows reserves them


def safe_names(utterance_ids: Iterable[str]) -> dict[str, str]:
    """Give each id a file name, without extension, that stays in its folder and is its alone.

    An ordinary id is its own name. Any other becomes a readable part, `~` and a digest. So does
    one that only its capitals tell from another, since many file systems ignore case.
    """
    ids = dict.fromkeys(utterance_ids)
    alike = Counter(map(str.casefold, ids))
    return {name: _make_safe_name(name, keep_case=alike[name.casefold()] == 1) for name in ids}


def _make_safe_name(utterance_id: str, *, keep_case: bool) -> str:
    composed = unicodedata.normalize("NFC", utterance_id)
    readable = re.sub(r"[^\w.+=,@() -]|^[. -]|[. ]$", "_", composed)
    readable = readable.encode()[:_MAX_BYTES].decode(errors="ignore")
    if _DEVICE.match(readable) or not readable:
        readable = "_" + readable
    if readable == utterance_id and (keep_case or readable == readable.casefold()):
        return readable
    digest = hashlib.sha256(utterance_id.encode(errors="surrogatepass")).hexdigest()
    return f"{readable}~{digest[:16]}"
