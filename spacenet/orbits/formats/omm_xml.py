"""OMM as XML."""

import re
from xml.parsers import expat

from spacenet.errors import InputError
from spacenet.orbits.formats.omm_fields import add_message, field_named
from spacenet.orbits.records import Records
from spacenet.scenario.files.text import line_at
from spacenet.scenario.limits import MOST_NESTING

XML_START = re.compile(
    r"^[ \t]*+<(?:\?xml|!--|!DOCTYPE|(?:\w+:)?(?:ndm|omm)\b)", re.MULTILINE | re.IGNORECASE
)
_PROLOGUE = re.compile(r"<\?xml[^<>]*>|<!DOCTYPE[^<>\[]*>", re.IGNORECASE)


def read_omm_xml(text: str, start: int, source: str) -> Records:
    if (entity := text.find("<!ENTITY")) >= 0:
        raise InputError(
            f"{source}, line {line_at(text, entity)}: defines an XML entity. The limit is none, because "
            "entities can expand without end and OMM uses none. Remove the DOCTYPE."
        )
    reader = _Reader(Records(source, "OMM XML"))
    reader.records.expect(text.count("<omm"))
    body = _PROLOGUE.sub(lambda match: "\n" * match[0].count("\n"), text[start:])
    try:
        # Inside one more element, several documents in a row are well formed, and a DOCTYPE never is.
        reader.parser.Parse("<all>" + "\n" * text.count("\n", 0, start), False)
        reader.parser.Parse(body, False)
        reader.parser.Parse("</all>", True)
    except expat.ExpatError as error:
        cut = error.lineno >= line_at(text, len(text.rstrip())) and not body.rstrip().endswith("</ndm>")
        cause = "it is cut short. Get it again" if cut else f"{expat.ErrorString(error.code)}. Fix it there"
        raise InputError(f"{source}, line {error.lineno}: not valid XML: {cause}.") from None
    return reader.records


class _Reader:
    def __init__(self, records: Records) -> None:
        self.records = records
        self.parser = expat.ParserCreate()
        self.parser.buffer_text = True
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self._text: list[str] = []
        self.parser.CharacterDataHandler = self._text.append
        self._fields: dict[str, str] = {}
        self._line = 0
        self._depth = 0

    def _start(self, tag: str, attributes: object) -> None:
        self._text.clear()
        self._depth += 1
        if self._depth > MOST_NESTING:
            raise InputError(
                f"{self.records.source}, line {self.parser.CurrentLineNumber}: its XML is nested past the "
                f"limit of {MOST_NESTING} levels. Give a flatter file."
            )
        if tag.rpartition(":")[2].lower() == "segment":
            self._fields, self._line = {}, self.parser.CurrentLineNumber

    def _end(self, tag: str) -> None:
        self._depth -= 1
        tag = tag.rpartition(":")[2]
        if name := field_named(tag):
            self._fields[name] = "".join(self._text).strip()
        elif tag.lower() == "segment":
            add_message(self.records, self._fields, f"line {self._line}")
