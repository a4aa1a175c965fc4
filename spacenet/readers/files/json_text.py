"""This module reads JSON as files hold it: perhaps below a title, or as several documents in a row."""

import json
import re
from collections.abc import Iterator
from typing import Any

from spacenet.errors import InputError
from spacenet.readers.limits import MOST_JSON_CONTAINERS, MOST_JSON_VALUES

_START = re.compile(r'^[ \t]*+(?:\[\s*+[]{["]|\{\s*+["}])', re.MULTILINE)
_BETWEEN = re.compile(r"[\s,]*")
_LONGEST_TITLE = 2000  # This many characters are about a screenful of text above the JSON.


def json_start(text: str) -> int | None:
    match = _START.search(text, 0, _LONGEST_TITLE)
    return match.start() if match else None


def json_documents(text: str, source: str, decoder: json.JSONDecoder) -> Iterator[Any]:
    if text.count("{") + text.count("[") > MOST_JSON_CONTAINERS or text.count(",") > MOST_JSON_VALUES:
        raise InputError(
            f"{source}: is past the limit of {MOST_JSON_CONTAINERS:,} JSON objects and lists, or "
            f"{MOST_JSON_VALUES:,} values. Give a smaller file."
        )
    position = json_start(text) or 0
    title = text[:position].strip()
    while (position := _skip(text, position, title)) < len(text):
        try:
            document, position = decoder.raw_decode(text, position)
        except json.JSONDecodeError as error:
            is_cut_short = error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated")
            cause = "it is cut short. Get it again" if is_cut_short else f"{error.msg}. Fix it there"
            if not is_cut_short and text[max(0, error.pos - 200) : error.pos + 1].rstrip("]} \t\n").endswith(
                ","
            ):
                cause = "a comma follows the last item. Remove it"
            place = f"line {error.lineno}, column {error.colno}"
            raise InputError(f"{source}, {place}: not valid JSON: {cause}.") from None
        except RecursionError:
            raise InputError(f"{source}: its JSON is nested past the limit. Give a flatter file.") from None
        yield document


def text_decoder(**options: Any) -> json.JSONDecoder:
    """Return a decoder that leaves numbers as text, so that one parser judges the numbers of every format."""
    return json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str, strict=False, **options)


def _skip(text: str, position: int, title: str) -> int:
    """Return the position of the next document, past commas, spaces and a repeat of the file's title."""
    for _ in range(2):
        match = _BETWEEN.match(text, position)
        position = match.end() if match else position
        if text.startswith(title, position):
            position += len(title)
    return position
