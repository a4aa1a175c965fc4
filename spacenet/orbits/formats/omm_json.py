"""OMM as JSON: a list of messages, one message, one a line, or a list that a server has wrapped."""

from collections.abc import Iterator
from typing import Any

from spacenet.orbits.formats.omm_fields import add_message, field_named
from spacenet.orbits.records import MALFORMED, Records
from spacenet.scenario.files.json_text import json_documents, text_decoder
from spacenet.scenario.limits import MOST_NESTING


def read_omm_json(text: str, source: str) -> Records:
    records = Records(source, "OMM JSON")
    records.expect(text.count("{") - 1)
    for document in json_documents(text, source, text_decoder()):
        for message in _messages(document, 0):
            place = f"record {records.read + 1}"
            if isinstance(message, dict):
                add_message(records, _fields(message), place)
            else:
                records.reject(MALFORMED, f"{place}: it is not a JSON object")
    return records


def _messages(value: Any, depth: int) -> Iterator[Any]:
    """In a list that holds messages, everything else counts as a record too, so that none is lost unseen."""
    if _is_message(value):
        yield value
    elif isinstance(value, list) and any(map(_is_message, value)):
        yield from value
    elif isinstance(value, list | dict) and depth < MOST_NESTING:
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _messages(inner, depth + 1)


def _is_message(value: Any) -> bool:
    return isinstance(value, dict) and len(_fields(value).keys() - {"EPOCH", "OBJECT_NAME"}) > 0


def _fields(message: dict[str, Any]) -> dict[str, str]:
    return {
        name: value.strip()
        for key, value in message.items()
        if isinstance(value, str) and (name := field_named(key))
    }
