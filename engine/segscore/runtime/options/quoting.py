"""Values as the user types them, and the same values in Hydra's grammar.

That grammar rejects `=`, brackets, `~` and non-ASCII letters unless they are quoted twice, once for
the shell and once for Hydra. We take paths and text as typed, and add the second quotes here.
"""

import os
import re
from pathlib import Path

from segscore.settings.keys import Key, spell

_FUNCTION = re.compile(r"(choice|range|interval|glob|tag|sort|shuffle|int|float|str|bool)\(.*\)")
_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*\"""")
_COMMA = re.compile(r"(?<!\\),")


def escape(text: str) -> str:
    """Make `text` an OmegaConf value that refers to nothing."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def quote(text: str) -> str:
    """Make `text` a value in Hydra's grammar that stands for itself."""
    doubled = re.sub(r"(\\*)('|\Z)", r"\1\1\2", escape(text))
    return "'" + doubled.replace("'", "\\'") + "'"


def unquote(text: str) -> str:
    """Remove Hydra's quotes and escapes, unless they are part of the name of a file that exists."""
    if _exists(text):
        return text
    if _QUOTED.fullmatch(text):
        return text[1:-1].replace(f"\\{text[0]}", text[0])
    if os.sep == "\\":  # there a backslash divides folders, as in C:\runs\(new)
        return text
    return re.sub(r"\\([ ,=:()\[\]{}])", r"\1", text)


def translate_value(text: str, key: Key | None, sweep: bool) -> str:
    """Put a typed value into Hydra's grammar.

    Args:
        text: What follows `=` on the command line.
        key: The key, which checks the value and makes a path absolute. Without one, it is text.
        sweep: Whether commas divide it into several values.
    """
    paths = bool(key and key.kind is Path)
    if interpolates(text):
        if _QUOTED.fullmatch(text) or (sweep and not paths):
            return text
        choices = re.split(r",(?![^{]*\})", text) if sweep else [text]
        return ",".join(quote(choice).replace("\\${", "${") for choice in choices)
    if sweep and _FUNCTION.fullmatch(text) and not _exists(text):
        return text
    choices = split_choices(text, paths=paths) if sweep else [text]
    values = (key.convert(choice) if key else choice for choice in map(unquote, choices))
    return ",".join(quote(str(v)) if isinstance(v, str | Path) else spell(v) for v in values)


def split_choices(text: str, *, paths: bool) -> list[str]:
    """Split at commas, except those inside quotes or inside the name of a file that exists."""
    parts = _COMMA.split(text)
    choices = []
    while parts:
        joined = (",".join(parts[:count]) for count in range(len(parts), 1, -1))
        whole = (c for c in joined if _QUOTED.fullmatch(c) or (paths and _exists(c)))
        choices.append(next(whole, parts[0]))
        del parts[: len(_COMMA.split(choices[-1]))]
    return choices


def interpolates(text: str) -> bool:
    """Tell whether there is a `${` that is not in the name of a file or folder that exists."""
    if "${" not in text:
        return False
    names = (re.match(r"(?s).*\$\{[^/]*", choice) for choice in split_choices(text, paths=True))
    return not any(name and _exists(name[0]) for name in names)


def _exists(text: str) -> bool:
    return os.path.lexists(text) or os.path.lexists(os.path.expanduser(text))
