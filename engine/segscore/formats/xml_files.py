"""XML from someone else's program, parsed without expanding any entity that it defines."""

from xml.etree import ElementTree

from segscore.errors import InputError
from segscore.formats.text import StrPath

MAX_BYTES = 256 << 20
MAX_DEPTH = 200


class _Builder(ElementTree.TreeBuilder):
    depth = 0

    def doctype(self, *_: object) -> None:
        raise ValueError("it defines a document type")

    def start(self, tag: str, attributes: dict[str, str], /) -> ElementTree.Element:
        self.depth += 1
        if self.depth > MAX_DEPTH:
            raise ValueError(f"its elements are nested over {MAX_DEPTH} deep")
        return super().start(tag, attributes)

    def end(self, tag: str, /) -> ElementTree.Element:
        self.depth -= 1
        return super().end(tag)


def parse_xml(data: bytes, path: StrPath) -> ElementTree.Element:
    """Parse a document into its root element. `path` is for messages."""
    if len(data) > MAX_BYTES:
        raise InputError(f"the XML is larger than the limit of {MAX_BYTES >> 20} MiB", path)
    try:
        return ElementTree.fromstring(data, ElementTree.XMLParser(target=_Builder()))
    except ElementTree.ParseError as error:
        cause = f"the XML is damaged or cut short: {error.msg.partition(':')[0]}"
        raise InputError(cause, path, error.position[0]) from None
    except (ValueError, LookupError) as error:
        raise InputError(f"the XML cannot be read: {error}", path) from None
