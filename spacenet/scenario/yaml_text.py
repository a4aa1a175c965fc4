"""Reads YAML into plain data, with the line of every key.

Scalars stay text (or None) and the schema gives them their type. YAML's own guesses would turn a
station called `no` into False and the key `on` into True.
"""

from typing import Any

import yaml

from spacenet.errors import InputError
from spacenet.scenario.origin import Origin
from spacenet.scenario.section import KeyPath

_NULL_TAG = "tag:yaml.org,2002:null"


def read_yaml(text: str, origin: Origin) -> Any:
    try:
        root = yaml.compose(text, Loader=yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{origin.file}{line}: not valid YAML: {error.problem}.") from None
    except yaml.YAMLError as error:
        raise InputError(f"{origin.file}: not valid YAML: {error}") from None
    return None if root is None else _plain(root, (), origin)


def _plain(node: yaml.Node, path: KeyPath, origin: Origin) -> Any:
    origin.lines.setdefault(path, node.start_mark.line + 1)
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, (*path, index), origin) for index, item in enumerate(node.value)]
    if isinstance(node, yaml.MappingNode):
        return _mapping(node, path, origin)
    return None if node.tag == _NULL_TAG else node.value


def _mapping(node: yaml.MappingNode, path: KeyPath, origin: Origin) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key_node, value_node in node.value:
        if not isinstance(key_node, yaml.ScalarNode):
            raise origin.error(path, "a key must be plain text, not a list or a mapping")
        key, line = key_node.value, key_node.start_mark.line + 1
        if key in mapping:
            raise origin.error((*path, key), f"given again on line {line}. Remove or rename one")
        origin.lines[(*path, key)] = line
        mapping[key] = _plain(value_node, (*path, key), origin)
    return mapping
