"""The text of one JSGF file, parsed into rules whose references are not yet resolved.

pyjsgf 1.9 overflows Python's stack on a rule of 300 alternatives.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from segscore.errors import InputError

MAX_BRACKETS = 100  # within one another; the parser recurses once for each
MAX_TOKENS = 1_000_000
MAX_TOKEN_LENGTH = 1000


@dataclass(frozen=True, slots=True)
class Terminal:
    text: str
    line: int


@dataclass(frozen=True, slots=True)
class Reference:
    name: str
    line: int


@dataclass(frozen=True, slots=True)
class Series:
    """Its items in turn. With none it is <NULL>."""

    items: tuple["Expansion", ...]


@dataclass(frozen=True, slots=True)
class Choice:
    """One of its options, each with its natural-log probability. With none it is <VOID>."""

    options: tuple[tuple["Expansion", float], ...]


@dataclass(frozen=True, slots=True)
class Repeat:
    """Its item once or more."""

    item: "Expansion"


@dataclass(frozen=True, slots=True)
class Tagged:
    item: "Expansion"
    tags: tuple[str, ...]


Expansion = Terminal | Reference | Series | Choice | Repeat | Tagged
NULL, VOID = Series(()), Choice(())


class Definition(NamedTuple):
    expansion: Expansion
    public: bool
    line: int
    references: tuple[Reference, ...]


@dataclass(frozen=True)
class GrammarFile:
    path: Path
    name: str
    imports: tuple[Reference, ...]
    rules: dict[str, Definition]


class _Token(NamedTuple):
    kind: str  # a group of _LEXEME, "end", or the operator itself
    text: str
    line: int


# Full-width operators end a word too: an input method types them unasked, and as part of a word
# they would turn a choice into a series without a sign.
_LEXEME = re.compile(
    r"""(?P<skip>\s+|//[^\n]*|/\*.*?\*/|\#(?i:JSGF)[^;\n]*;?|\x1a)
    |(?P<word>[^\s;=|*+<>()\[\]{}/"“”；＝｜＊＋＜＞（）［］｛｝]+)
    |(?P<operator>[;=|*+()\[\]])
    |<[ \t]*(?P<rule>[^\s<>]+)[ \t]*>
    |\{(?P<tag>(?:[^\\}]|\\.)*+)\}
    |["“](?P<quoted>(?:[^\\"”\n]|\\.)*+)["”]
    |/(?!\*)(?P<weight>[^/\n]*)/""",
    re.VERBOSE | re.DOTALL,
)
_UNMATCHED = {
    "/*": "this comment has no closing */",
    "/": "a weight is written /2.5/; put a word that holds a slash in quotes",
    "{": "this tag has no closing }",
    "<": "a rule name is written <name>, without spaces",
    '"': "this quoted token has no closing quote on its line",
}
_CLOSER = {"(": ")", "[": "]"}


def parse_jsgf(text: str, path: Path) -> GrammarFile:
    """Parse one file. Without a `grammar` line, the grammar has the file's name."""
    return _Parser(text, path).parse_file()


def _make_optional(item: Expansion) -> Choice:
    return Choice(((item, -math.log(2)), (NULL, -math.log(2))))


def _scan_tokens(text: str, path: Path) -> Iterator[_Token]:
    at = count = 0
    line = last_line = 1
    while at < len(text):
        match = _LEXEME.match(text, at)
        if not match:
            causes = (cause for start, cause in _UNMATCHED.items() if text.startswith(start, at))
            other = f"unexpected {text[at]!r}: operators are ASCII, and brackets come in pairs"
            raise InputError(next(causes, other), path, line)
        kind = str(match.lastgroup)
        if kind != "skip":
            value = match[kind]
            count += 1
            last_line = line
            if len(value) > MAX_TOKEN_LENGTH:
                raise InputError(f"a token is over {MAX_TOKEN_LENGTH} characters long", path, line)
            if count > MAX_TOKENS:
                raise InputError(f"the grammar has over {MAX_TOKENS:,} tokens", path, line)
            if kind in ("tag", "quoted"):
                value = re.sub(r'\\([\\{}"])', r"\1", value).strip()
            yield _Token(value if kind == "operator" else kind, value, line)
        line += match[0].count("\n")
        at = match.end()
    while True:
        yield _Token("end", "", last_line)


class _Parser:
    """Recursive descent. Tightest first: `*`, `+` and tags; series; `|`."""

    def __init__(self, text: str, path: Path) -> None:
        self.path = path
        self.tokens = _scan_tokens(text, path)
        self.next = next(self.tokens)
        self.references: list[Reference] = []

    def parse_file(self) -> GrammarFile:
        name = self.path.name.partition(".")[0]
        imports = []
        rules: dict[str, Definition] = {}
        if self.accept_keyword("grammar"):
            name = self.expect("word", "the grammar's name").text
            self.expect(";", "';' after the grammar's name")
        while self.next.kind != "end":
            if self.accept(";"):
                continue
            if self.accept_keyword("import"):
                token = self.expect("rule", "<grammar.rule> or <grammar.*>")
                imports.append(Reference(token.text, token.line))
                self.expect(";", "';' after the import")
            else:
                self.parse_rule(rules)
        return GrammarFile(self.path, name, tuple(imports), rules)

    def parse_rule(self, rules: dict[str, Definition]) -> None:
        public = self.accept_keyword("public")
        _, name, line = self.expect("rule", "a JSGF rule, such as 'public <name> = words;'")
        if name in rules:
            raise self.make_error(f"<{name}> is already defined on line {rules[name].line}", line)
        if name in ("NULL", "VOID"):
            raise self.make_error(f"<{name}> is built in and cannot be defined", line)
        self.expect("=", f"'=' after <{name}>")
        self.references = []
        expansion = self.parse_choice(0)
        if self.next.kind == "=":
            raise self.make_error(f"unexpected '=': does <{name}> on line {line} lack its ';'?")
        self.expect(";", f"';' to end <{name}>")
        rules[name] = Definition(expansion, public, line, tuple(self.references))

    def parse_choice(self, depth: int) -> Expansion:
        if depth > MAX_BRACKETS:
            raise self.make_error(f"brackets are nested over {MAX_BRACKETS} deep")
        line = self.next.line
        options = []
        given = []
        while True:
            given.append(self.parse_weight())
            options.append(self.parse_series(depth))
            if not self.accept("|"):
                break
        weights = [weight for weight in given if weight is not None] or [1.0] * len(options)
        if len(weights) != len(options):
            raise self.make_error("give every alternative a /weight/, or none of them", line)
        if not any(weights):
            raise self.make_error(
                "every alternative has weight 0; write <VOID> if that is meant", line
            )
        if len(options) == 1:
            return options[0]
        total = math.log(sum(weights))
        pairs = zip(options, weights, strict=True)
        return Choice(tuple((option, math.log(w) - total) for option, w in pairs if w))

    def parse_weight(self) -> float | None:
        if not (token := self.accept("weight")):
            return None
        try:
            value = float(token.text.strip().rstrip("fFdD"))  # Java's suffixes are legal
        except ValueError:
            value = math.nan
        if not 0 <= value < 1e100:
            cause = f"/{token.text}/ is not a weight: write a number from 0 up, such as /2.5/"
            raise self.make_error(cause, token.line)
        return value

    def parse_series(self, depth: int) -> Expansion:
        items = []
        while self.next.kind in ("word", "quoted", "rule", "(", "["):
            items.append(self.parse_suffixes(self.parse_atom(depth)))
        if not items:
            raise self.make_syntax_error(
                "a word, a <rule> or a bracket (<NULL> stands for nothing)"
            )
        items = [item for item in items if item is not NULL] or [NULL]
        return items[0] if len(items) == 1 else Series(tuple(items))

    def parse_atom(self, depth: int) -> Expansion:
        kind, text, line = self.take()
        if kind in _CLOSER:
            inner = self.parse_choice(depth + 1)
            self.expect(_CLOSER[kind], f"'{_CLOSER[kind]}' to close the '{kind}' of line {line}")
            return inner if kind == "(" else _make_optional(inner)
        if kind != "rule":
            return Terminal(text, line) if text else NULL
        if text in ("NULL", "VOID"):
            return NULL if text == "NULL" else VOID
        self.references.append(Reference(text, line))
        return self.references[-1]

    def parse_suffixes(self, item: Expansion) -> Expansion:
        for _ in range(MAX_BRACKETS):
            if self.accept("+"):
                item = Repeat(item)
            elif self.accept("*"):
                item = _make_optional(Repeat(item))
            elif self.next.kind == "tag":
                tags = []
                while token := self.accept("tag"):
                    tags.append(token.text)
                item = Tagged(item, tuple(tags))
            else:
                return item
        raise self.make_error(f"an item has {MAX_BRACKETS} or more of * and + after it")

    def take(self) -> _Token:
        token, self.next = self.next, next(self.tokens)
        return token

    def accept(self, kind: str) -> _Token | None:
        return self.take() if self.next.kind == kind else None

    def accept_keyword(self, word: str) -> bool:
        return self.next.text.lower() == word and self.accept("word") is not None

    def expect(self, kind: str, wanted: str) -> _Token:
        if self.next.kind != kind:
            raise self.make_syntax_error(wanted)
        return self.take()

    def make_syntax_error(self, wanted: str) -> InputError:
        kind, text, _ = self.next
        named = {"end": "the end of the file", "tag": f"{{{text}}}", "weight": f"/{text}/"}
        return self.make_error(f"expected {wanted}, found {named.get(kind, repr(text))[:60]}")

    def make_error(self, cause: str, line: int | None = None) -> InputError:
        return InputError(cause, self.path, line or self.next.line)
