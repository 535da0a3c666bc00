"""JSGF grammars: a file and all that it imports, with every rule reference resolved."""

import codecs
import os
import re
from dataclasses import dataclass
from pathlib import Path

from segscore.errors import InputError, examples, suggestion
from segscore.formats.account import note
from segscore.formats.jsgf_syntax import Expansion, GrammarFile, Reference, parse_jsgf
from segscore.formats.text import StrPath, read_text

MAX_FILES = 1000

_SUFFIXES = (".gram", ".jsgf", ".jgram")
_HEADER = re.compile(rb"\s*#JSGF[ \t]+[\w.]+[ \t]+([\w.:-]+)", re.IGNORECASE)
_GRAMMAR_NAME = re.compile(r"[\w$-]+(\.[\w$-]+)*")
# Java's names for code pages, where Python has another.
_JAVA_NAMES = {"jis": "iso2022_jp", "ms874": "cp874"}


@dataclass(frozen=True)
class Rule:
    """`targets` gives the key in `Grammar.rules` of each name that the expansion refers to."""

    expansion: Expansion
    targets: dict[str, str]
    path: Path
    line: int


@dataclass(frozen=True)
class Grammar:
    """The file's own rules go by their plain names, and imported ones as `grammar.rule`."""

    path: Path
    rules: dict[str, Rule]
    public: tuple[str, ...]  # the file's own

    @property
    def files(self) -> tuple[Path, ...]:
        """Every file that defines a rule: what a result of this grammar depends on."""
        return tuple(dict.fromkeys([self.path, *(rule.path for rule in self.rules.values())]))


def read_jsgf(path: StrPath, encoding: str | None = None) -> Grammar:
    """Read a grammar and its imports. A file's own header outranks `encoding`."""
    library = _Library(Path(path), encoding)
    rules: dict[str, Rule] = {}
    for file in library.files:  # grows as imports are met
        imported = library.resolve_imports(file)
        for name, (expansion, _, line, references) in file.rules.items():
            targets = {use.name: library.resolve(use, file, imported) for use in references}
            key = library.make_key(file, name)
            if key in rules:
                raise InputError(f"<{key}> is also defined in {rules[key].path}", file.path, line)
            rules[key] = Rule(expansion, targets, file.path, line)
        note(file.path, f"JSGF grammar; public rules: {examples(_list_public(file)) or 'none'}")
    main = library.files[0]
    return Grammar(main.path, rules, tuple(_list_public(main)))


def _list_public(file: GrammarFile) -> list[str]:
    return [name for name, definition in file.rules.items() if definition.public]


def _read_file(path: Path, encoding: str | None) -> GrammarFile:
    declared = _read_declared_encoding(path)
    text = read_text(path, declared or encoding)
    if declared and declared.startswith("iso2022") and text.isascii():
        try:  # seven-bit escapes pass for UTF-8
            text = text.encode().decode(declared)
        except UnicodeError:
            raise InputError(f"the text is not in {declared}, as its header says", path) from None
    return parse_jsgf(text, path)


def _read_declared_encoding(path: Path) -> str | None:
    """Read the code page that the header names. Unicode needs no name, and gives None."""
    try:
        if not path.is_file():  # peeking would consume a pipe
            return None
        with path.open("rb") as file:
            header = _HEADER.match(file.read(256))
        name = header[1].decode().lower() if header else "utf-8"
        codec = codecs.lookup(_JAVA_NAMES.get(name, name)).name
        b"a".decode(codec, "ignore")  # refuses codecs that are not for text
    except (OSError, LookupError, UnicodeError):
        return None  # read_text reports an unreadable file; the field may have been a locale
    return None if codec.startswith(("utf", "ascii")) else codec


class _Library:
    """The files of one grammar, each read once, so that imports may be circular."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        self.encoding = encoding
        self.files = [_read_file(path, encoding)]
        self.by_path = {path.resolve(): self.files[0]}

    def make_key(self, file: GrammarFile, rule: str) -> str:
        return rule if file is self.files[0] else f"{file.name}.{rule}"

    def resolve_imports(self, file: GrammarFile) -> dict[str, set[str]]:
        """Map each way to write an imported rule's name to the keys that it could mean."""
        meanings: dict[str, set[str]] = {}
        for use in file.imports:
            grammar, _, rule = use.name.rpartition(".")
            source = self.load(grammar, use, file)
            for name in _list_public(source) if rule == "*" else [rule]:
                key = self.find_export(source, name, use, file)
                for written in (name, f"{grammar.rpartition('.')[2]}.{name}"):
                    meanings.setdefault(written, set()).add(key)
        return meanings

    def resolve(self, use: Reference, file: GrammarFile, imported: dict[str, set[str]]) -> str:
        grammar, _, rule = use.name.rpartition(".")
        if use.name in file.rules:
            return self.make_key(file, use.name)
        if grammar in (file.name, file.name.rpartition(".")[2]) and rule in file.rules:
            return self.make_key(file, rule)
        if keys := imported.get(use.name):
            if len(keys) > 1:
                options = " or ".join(f"<{key}>" for key in sorted(keys))
                raise InputError(f"<{use.name}> is ambiguous: write {options}", file.path, use.line)
            return next(iter(keys))
        if grammar:  # a fully qualified name needs no import
            return self.find_export(self.load(grammar, use, file), rule, use, file)
        hint = suggestion(use.name, [*file.rules, *imported, "NULL", "VOID"])
        raise InputError(f"<{use.name}> is not defined or imported.{hint}", file.path, use.line)

    def find_export(self, source: GrammarFile, rule: str, use: Reference, file: GrammarFile) -> str:
        if rule not in source.rules:
            cause = f"{source.path} has no rule <{rule}>.{suggestion(rule, _list_public(source))}"
            raise InputError(cause, file.path, use.line)
        if not source.rules[rule].public and source is not file:
            raise InputError(f"<{rule}> is not public in {source.path}", file.path, use.line)
        return self.make_key(source, rule)

    def load(self, grammar: str, use: Reference, file: GrammarFile) -> GrammarFile:
        if not _GRAMMAR_NAME.fullmatch(grammar):
            cause = f"<{use.name}> should be <grammar.rule> or <grammar.*>, with no folder"
            raise InputError(cause, file.path, use.line)
        if grammar == file.name:
            return file
        places = _list_places(grammar, file, self.files[0])
        path = next(filter(os.path.isfile, places), None)
        if path is None:
            cause = f"cannot find the grammar '{grammar}' for <{use.name}>: there is no {places[0]}"
            raise InputError(cause, file.path, use.line)
        if path.resolve() not in self.by_path:
            if len(self.files) >= MAX_FILES:
                raise InputError(f"imports reach over {MAX_FILES} files", file.path, use.line)
            self.files.append(_read_file(path, self.encoding))
            self.by_path[path.resolve()] = self.files[-1]
        return self.by_path[path.resolve()]


def _list_places(grammar: str, importer: GrammarFile, main: GrammarFile) -> list[Path]:
    """List where `a.b.c` may be: a/b/c, a.b.c or c, beside the importer or at its root."""
    folders = [importer.path.parent, main.path.parent]
    package = tuple(importer.name.split(".")[:-1])
    home = importer.path.absolute().parent
    if package and home.parts[-len(package) :] == package:
        folders.append(Path(*home.parts[: -len(package)]))
    stems = (grammar.replace(".", "/"), grammar, grammar.rpartition(".")[2])
    return [folder / (stem + end) for stem in stems for folder in folders for end in _SUFFIXES]
