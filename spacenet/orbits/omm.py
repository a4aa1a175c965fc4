"""The OMM CSV in which a run folder keeps its elements."""

import csv
import io
from collections.abc import Iterable

from spacenet.orbits.elements import Elements
from spacenet.orbits.formats.omm_csv import find_header, read_omm_table
from spacenet.orbits.formats.omm_fields import NUMBERS
from spacenet.orbits.records import Records
from spacenet.scenario.files.cells import text_cell


def omm_csv(elements: Iterable[Elements]) -> str:
    """Numbers are written in full, so that reading them back gives the very same orbits."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["OBJECT_NAME", "NORAD_CAT_ID", "EPOCH", *NUMBERS, "FILE_POSITION"])
    for one in elements:
        epoch = one.epoch.strftime("%Y-%m-%dT%H:%M:%S.%f")
        numbers = [getattr(one, name) for name in NUMBERS.values()]
        writer.writerow([text_cell(one.name), one.number, epoch, *numbers, one.file_position])
    return text.getvalue()


def read_omm_csv(text: str, source: str = "elements.csv") -> Records:
    header = find_header(text)
    return read_omm_table(text, header, source) if header else Records(source, "OMM CSV")
