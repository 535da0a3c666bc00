"""The text of a Word document, with any tracked changes accepted.

python-docx leaves inserted text out of a paragraph, and corrected transcripts are full of it.
"""

import zipfile
import zlib
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from segscore.errors import InputError
from segscore.formats.text import StrPath, normalise_text, open_bytes
from segscore.formats.xml_files import MAX_BYTES, parse_xml

# Properties, the old place of moved text, and the second copy of a text box.
_PASSED_OVER = ("pPr", "del", "moveFrom", "Fallback")
_CHARACTERS = {"tab": "\t", "br": "\n", "cr": "\n", "noBreakHyphen": "-"}


def read_docx(path: StrPath) -> str:
    """Read the body. Each paragraph is a line, and so is each row of a table, with tabs."""
    try:
        with open_bytes(path) as (stream, _), zipfile.ZipFile(stream) as archive:
            # Word on the web calls it document2.xml.
            names = {"word/document.xml", "word/document2.xml"} & set(archive.namelist())
            data = archive.open(min(names)).read(MAX_BYTES + 1)
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, ValueError, RuntimeError, NotImplementedError):
        cause = "this is not a Word document, or is damaged or locked: save it as plain text"
        raise InputError(cause, path) from None
    return normalise_text("".join(_list_texts(parse_xml(data, path))))


def _list_texts(element: Element) -> Iterator[str]:
    name = element.tag.rpartition("}")[2]
    if name in _PASSED_OVER:
        return
    if name == "tc":
        cell = "".join(text for child in element for text in _list_texts(child))
        yield " ".join(cell.split()) + "\t"
        return
    yield (element.text or "") if name == "t" else _CHARACTERS.get(name, "")
    for child in element:
        yield from _list_texts(child)
    if name in ("p", "tr"):
        yield "\n"
