"""This module streams XML through expat, within the limits on nesting and entities."""

import re
from xml.parsers import expat

from spacenet.errors import InputError
from spacenet.readers.files.text import line_at
from spacenet.readers.limits import MOST_NESTING

_PROLOGUE = re.compile(r"<\?xml[^<>]*>|<!DOCTYPE[^<>\[]*>", re.IGNORECASE)
_ROOT = re.compile(r"<([^\W\d][\w:.-]*)")


class XmlReader:
    """This base class parses XML and checks the limits. A subclass builds its result in `opened` and
    `closed`.
    """

    def __init__(self, source: str) -> None:
        self.source = source
        self.parser = expat.ParserCreate()
        self.parser.buffer_text = True
        self.parser.StartElementHandler = self._start
        self.parser.EndElementHandler = self._end
        self._text: list[str] = []
        self.parser.CharacterDataHandler = self._text.append
        self.parser.EntityDeclHandler = lambda *_: self._refuse_entity(self.line)
        self._depth = 0

    @property
    def line(self) -> int:
        return self.parser.CurrentLineNumber

    def opened(self, tag: str, attributes: dict[str, str]) -> None:
        """Handle the start of an element. The tag has no namespace prefix."""

    def closed(self, tag: str, text: str) -> None:
        """Handle the end of an element. `text` follows its last child, or is all its text if it has none."""

    def read(self, text: str, start: int) -> None:
        """Read the documents from `start` on, as the children of one element called `all`."""
        if (entity := text.find("<!ENTITY")) >= 0:
            self._refuse_entity(line_at(text, entity))
        body = _PROLOGUE.sub(lambda match: "\n" * match[0].count("\n"), text[start:])
        self._depth = -1
        try:
            # Inside one more element, several documents in a row are well formed, and a DOCTYPE never is.
            self.parser.Parse("<all>" + "\n" * text.count("\n", 0, start), False)
            self.parser.Parse(body, False)
            self.parser.Parse("</all>", True)
        except expat.ExpatError as error:
            root = _ROOT.search(body)
            is_closed = root is not None and body.rstrip().endswith(f"</{root[1]}>")
            is_cut_short = error.lineno >= line_at(text, len(text.rstrip())) and not is_closed
            cause = (
                "it is cut short. Get it again"
                if is_cut_short
                else f"{expat.ErrorString(error.code)}. Fix it there"
            )
            raise InputError(f"{self.source}, line {error.lineno}: not valid XML: {cause}.") from None

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        self._text.clear()
        self._depth += 1
        if self._depth > MOST_NESTING:
            raise InputError(
                f"{self.source}, line {self.line}: its XML is nested past the limit of {MOST_NESTING} "
                "levels. Give a flatter file."
            )
        self.opened(tag.rpartition(":")[2], attributes)

    def _end(self, tag: str) -> None:
        self._depth -= 1
        self.closed(tag.rpartition(":")[2], "".join(self._text).strip())
        self._text.clear()

    def _refuse_entity(self, line: int) -> None:
        raise InputError(
            f"{self.source}, line {line}: defines an XML entity. The limit is none, because entities can "
            "expand without end. Remove the DOCTYPE."
        )
