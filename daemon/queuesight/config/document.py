"""YAML as plain data, with the line of every key.

Every scalar but null stays a string, for the schema to interpret. That sidesteps YAML's guesses, by which `no` is
false, `1e-3` is text and `1:30` is ninety.
"""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from queuesight.common.errors import InputError, quoted
from queuesight.common.text import open_text

MAX_CHARACTERS = 8_000_000
MAX_NODES = 1_000_000  # with every alias expanded
MAX_DEPTH = 32

KeyPath = tuple[str | int, ...]
Loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)


@dataclass(frozen=True)
class Document:
    name: str
    data: Any
    lines: dict[KeyPath, int]

    def error(self, path: KeyPath, message: str) -> InputError:
        line = next((f":{self.lines[path[:n]]}" for n in range(len(path), -1, -1) if path[:n] in self.lines), "")
        key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")
        return InputError(f"{self.name}{line}: {key + ': ' if key else ''}{message}")


def read_text(path: Path) -> str:
    with open_text(path) as file:
        text = file.read(MAX_CHARACTERS + 1)
    if file.encoding == "cp1252" and (foreign := re.search(r"(?m)^[^#\n]*?[^\0-\x7fµ\xa0]", text)):
        line = text.count("\n", 0, foreign.end()) + 1
        warnings.warn(f"{path}:{line}: this is not UTF-8, and is read as Windows-1252", stacklevel=1)
    if len(text) > MAX_CHARACTERS:
        raise InputError(f"{path} is larger than the limit of {MAX_CHARACTERS // 10**6} MB")
    return text.replace("\u00a0", " ").rstrip("\x1a")  # text pasted from a web page is indented with no-break spaces


def parse(text: str, name: str) -> Document:
    try:
        _check_size(text, name)
        root = yaml.compose(text, Loader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        # PyYAML's own message quotes the line, which may hold a secret.
        tabbed = re.match(r" *\t", "".join(text.split("\n")[line : line + 1]))
        problem = (
            "indented with a tab; YAML needs spaces"
            if tabbed
            else ", ".join(filter(None, [error.context, error.problem]))
        )
        raise InputError(f"{name}:{line + 1}: not valid YAML: {problem}") from None
    except yaml.reader.ReaderError as error:
        line = text.count("\n", 0, error.position) + 1
        raise InputError(f"{name}:{line}: not valid YAML: it holds a control character") from None
    if root is None:
        raise InputError(f"{name}:1: the file is empty; it needs `version` and `services`")
    document = Document(name, None, {(): _line(root)})
    return Document(name, _plain(root, (), document), document.lines)


def _line(part: yaml.Node | yaml.Event) -> int:
    return part.start_mark.line + 1 if part.start_mark else 1


def _check_size(text: str, name: str) -> None:
    """Count nodes from the parser's events, before anything is expanded or recursed into."""
    sizes: dict[str, int] = {}
    opened: list[tuple[str | None, int]] = []
    nodes = 0
    for event in yaml.parse(text, Loader):
        if isinstance(event, yaml.AliasEvent):
            nodes += sizes.get(event.anchor or "", MAX_NODES * any(event.anchor == anchor for anchor, _ in opened))
        elif isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, nodes))
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor or ""] = nodes - before
        nodes += 1
        if nodes > MAX_NODES or len(opened) > MAX_DEPTH:
            raise InputError(
                f"{name}:{_line(event)}: with its aliases expanded, the file passes the limit of "
                f"{MAX_NODES:,} values or {MAX_DEPTH} levels"
            )


def _plain(node: yaml.Node, path: KeyPath, document: Document) -> Any:
    if len(path) > MAX_DEPTH:
        raise document.error(path[:4], f"aliases nest past the limit of {MAX_DEPTH} levels")
    if isinstance(node, yaml.ScalarNode):
        return None if node.tag.endswith(":null") else node.value
    if isinstance(node, yaml.SequenceNode):
        document.lines.update({(*path, i): _line(item) for i, item in enumerate(node.value)})
        return [_plain(item, (*path, i), document) for i, item in enumerate(node.value)]
    merged: dict[str, Any] = {}
    own: dict[str, Any] = {}
    for key, value in sorted(node.value, key=lambda pair: not pair[0].tag.endswith(":merge")):
        if key.tag.endswith(":merge"):
            for part in value.value if isinstance(value, yaml.SequenceNode) else [value]:
                if not isinstance(part, yaml.MappingNode):
                    raise document.error(path, "`<<` merges only mappings")
                merged = _plain(part, path, document) | merged
            continue
        if not isinstance(key, yaml.ScalarNode):
            raise document.error(path, "a key must be plain text; quote it")
        if getattr(node, "flow_style", False) and value.value == "" and re.match(r"\d|.*:", key.value):
            # What follows a colon may be a secret, so the key isn't shown.
            slip = "a colon needs a space after it" if ":" in key.value else "write 0.5, not a decimal comma"
            raise InputError(f"{document.name}:{_line(key)}: {slip}")
        document.lines[*path, key.value] = _line(key)
        if key.value in own:
            raise document.error((*path, key.value), f"{quoted(key.value)} is given twice")
        own[key.value] = _plain(value, (*path, key.value), document)
    return merged | own
