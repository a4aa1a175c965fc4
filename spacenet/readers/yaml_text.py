"""This module reads YAML into plain data, with the line of every key, and writes such data as YAML.

Scalars stay text (or None) and the schema gives them their type. YAML's own guesses would turn a
station called `no` into False, `08:23` into 503 and the key `on` into True.
"""

import copy
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import yaml

from spacenet.errors import InputError
from spacenet.readers.files.text import excerpt
from spacenet.readers.limits import MOST_NESTING, MOST_YAML_VALUES
from spacenet.readers.section import KeyPath, Origin

_LOADER = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
_TOO_DEEP = f"nested past the limit of {MOST_NESTING} levels. Flatten it"
_LONGEST_KEY = 100  # Written as escapes, this many characters stay within the 1,024 that YAML allows a key.
_NULLS = ("", "~", "null", "Null", "NULL")
_PLAIN_TAG = re.compile(r"!|tag:yaml.org,2002:(str|int|float|bool|timestamp|seq|map)")
_UNPRINTABLE = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x84\x86-\x9f\ud800-\udfff\ufffe\uffff]")


def read_yaml(text: str, origin: Origin) -> Any:
    """Return the data in `text`, and record the line of each key in `origin`."""
    if unprintable := _UNPRINTABLE.search(text):
        line = text.count("\n", 0, unprintable.start()) + 1
        raise InputError(
            f"{origin.file}, line {line}: not valid YAML: remove the character {unprintable[0]!r}."
        )
    try:
        return _Builder(yaml.parse(text, Loader=_LOADER), origin).document()
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text, origin) from None
    except (yaml.YAMLError, ValueError) as error:
        raise InputError(f"{origin.file}: not valid YAML: {error}") from None


def write_yaml(data: Any) -> str:
    style: dict[str, Any] = {
        "sort_keys": False,
        "allow_unicode": True,
        "default_flow_style": None,
        "width": 110,
    }
    return _visible(yaml.dump(data, Dumper=_Dumper, **style))


def write_yaml_table(key: str, rows: dict[str, dict[str, Any]]) -> str:
    """Return YAML for the same data as `write_yaml({key: rows})`, but many times faster.

    Each row is written as JSON, which is valid YAML too.
    """
    encode = json.JSONEncoder(ensure_ascii=False).encode
    lines = [f"  {encode(name)}: {encode(row)}\n" for name, row in rows.items()]
    if max(map(len, rows)) > _LONGEST_KEY:
        return write_yaml({key: rows})
    return _visible("".join([f"{key}:\n", *lines]))


def _visible(text: str) -> str:
    """Escape the invisible characters in `text`, because reading the file would tidy them away."""
    return re.sub(
        r"[^\n -~]", lambda match: match[0] if match[0].isprintable() else f"\\U{ord(match[0]):08x}", text
    )


class _Dumper(yaml.SafeDumper):
    """This dumper puts unprintable text in double quotes, the only style of YAML that has escapes."""

    def represent_scalar(self, tag: str, value: Any, style: str | None = None) -> yaml.ScalarNode:
        return super().represent_scalar(tag, value, style if value.isprintable() else '"')


def _syntax_error(error: yaml.MarkedYAMLError, text: str, origin: Origin) -> InputError:
    index = error.problem_mark.line if error.problem_mark else 0
    line = "".join(text.split("\n", index + 1)[index : index + 1])
    cause = f"{error.problem}"
    if error.context_mark and error.context_mark.line != index:
        cause += f", {error.context} from line {error.context_mark.line + 1}"
    if "nesting depth" in cause:
        # The parser has a nesting limit of its own, which it can reach first because it reads ahead.
        cause = _TOO_DEEP
    elif re.match(r" *\t", line):
        cause = "this line is indented with a tab. Indent with spaces"
    elif line.strip():
        cause += f". Check the indentation, brackets and quotes near {excerpt(line)}"
    return InputError(f"{origin.file}, line {index + 1}: not valid YAML: {cause}.")


def _line(event: Any) -> int:
    return int(event.start_mark.line) + 1


@dataclass
class _Anchored:
    """This holds an anchor's value, and the number of values and of levels that each alias of it adds."""

    value: Any
    values: int
    height: int


class _Builder:
    """This class builds data from the parser's events.

    Working from events lets it check the limits before the memory or the stack runs out.
    """

    def __init__(self, events: Iterator[Any], origin: Origin) -> None:
        self._events = events
        self._origin = origin
        self._anchors: dict[str, _Anchored] = {}
        self._values = 0
        self._deepest = 0

    def document(self) -> Any:
        data = None
        for event in self._events:
            if isinstance(event, yaml.NodeEvent):
                value = self._value(event, ())
                if data is not None and value is not None and value != data:
                    raise self._error(
                        event, "a second YAML document begins here. Keep one, or remove the ---"
                    )
                data = data if value is None else value
        return data

    def _value(self, event: Any, path: KeyPath) -> Any:
        self._origin.lines.setdefault(path, _line(event))
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event, path)
        if event.tag and not _PLAIN_TAG.fullmatch(event.tag):
            raise self._error(
                event, f"YAML reads {excerpt(event.tag)} as a tag. Remove it, or put it in quotes"
            )
        values_before, deepest_before = self._values, self._deepest
        self._deepest = 0
        self._count(event, 1, len(path))
        value = self._build(event, path)
        if event.anchor:
            self._anchors[event.anchor] = _Anchored(
                value, self._values - values_before, self._deepest - len(path)
            )
        self._deepest = max(self._deepest, deepest_before)
        return value

    def _build(self, event: Any, path: KeyPath) -> Any:
        if isinstance(event, yaml.MappingStartEvent):
            return self._mapping(path)
        if isinstance(event, yaml.SequenceStartEvent):
            return [self._value(item, (*path, index)) for index, item in enumerate(self._members())]
        # No list in a scenario takes null, so `null` in a list is a name, as in `flows: [[null, b]]`.
        is_name = bool(path and isinstance(path[-1], int) and event.value.isalpha())
        return None if event.value in _NULLS and not (event.style or event.tag or is_name) else event.value

    def _members(self) -> Iterator[Any]:
        while not isinstance(event := next(self._events), yaml.CollectionEndEvent):
            yield event

    def _mapping(self, path: KeyPath) -> dict[str, Any]:
        mapping: dict[str, Any] = {}
        merged: Any = []
        for event in self._members():
            if not isinstance(event, yaml.ScalarEvent):
                raise self._error(event, "a key must be plain text, not a list, a mapping or an alias")
            key, line = event.value, _line(event)
            if key in mapping:
                raise self._origin.error((*path, key), f"given again on line {line}. Remove or rename one")
            self._origin.lines[(*path, key)] = line
            mapping[key] = self._value(next(self._events), (*path, key))
            if key == "<<" and not event.style:
                merged = mapping.pop(key)
        for inherited in merged if isinstance(merged, list) else [merged]:
            if not isinstance(inherited, dict):
                raise self._origin.error((*path, "<<"), "only a mapping can be merged")
            mapping.update({key: value for key, value in inherited.items() if key not in mapping})
        return mapping

    def _alias(self, event: Any, path: KeyPath) -> Any:
        if event.anchor not in self._anchors:
            raise self._error(event, f"*{event.anchor} is an alias with no whole anchor above it. Quote it")
        anchored = self._anchors[event.anchor]
        self._count(event, anchored.values, len(path) + anchored.height)
        return copy.deepcopy(anchored.value)

    def _count(self, event: Any, values: int, depth: int) -> None:
        self._values += values
        self._deepest = max(self._deepest, depth)
        if depth > MOST_NESTING:
            raise self._error(event, _TOO_DEEP)
        if self._values > MOST_YAML_VALUES:
            raise self._error(
                event, f"past the limit of {MOST_YAML_VALUES:,} values, with aliases written out. Use fewer"
            )

    def _error(self, event: Any, problem: str) -> InputError:
        return InputError(f"{self._origin.file}, line {_line(event)}: {problem}.")
