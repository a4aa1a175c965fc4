"""These tests cover the reader that every kind of table shares."""

import pytest

from spacenet.errors import InputError
from spacenet.readers.files.table import read_table
from tests.samples import SAVED_AS
from tests.scenario.test_station_formats import workbook

TRAFFIC = "source,destination,Rate (Mbps)\nOslo,Lima,1.5\nLima,Oslo,1200\n"


def read(folder, content):
    (folder / "t").write_bytes(content if isinstance(content, bytes) else content.encode())
    rows = read_table(folder / "t", ["source", "mbps|ratembps"], [])
    return [(row.text("source"), row.number("mbps|ratembps"), row.text("remark")) for row in rows]


@pytest.mark.parametrize(
    "content",
    [
        *(save(TRAFFIC) for save in SAVED_AS.values()),
        "sep=;\nMbps;Source\n1,5;Oslo\n1.200;Lima\n",
        'source,mbps\nOslo,1.5\n# checked\nLima,"1,200"\n',
        "source rate\n- Mbps\nOslo 1.5\nLima 1200\n".replace("rate", "mbps"),
        workbook(Traffic=[("source", "mbps"), ("Oslo", 1.5), ("Lima", 1200)]),
    ],
    ids=lambda content: "",
)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, content):
    assert read(tmp_path, content) == [("Oslo", 1.5, ""), ("Lima", 1200, "")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("source,mbps\n", "header but no rows"),
        ("from,to\na,b\n", "not a table with the columns source, mbps"),
        ("source,mbps\na,fast\n", "line 2: in column 'mbps', 'fast' is not a number"),
        ('source,mbps\na,"1,200"\n', "line 2: .* is ambiguous"),
        ("source;mbps\na;1.200\n", "line 2: .* is ambiguous"),
        ("source,mbps\na,1,5\n", "line 2: has 3 values"),
        ("a,1\nsource,mbps\nz,2\n", "line 1: is a row above the header"),
        ("source,mbps\n#REF!,1\n", "line 2: '#REF!' is a spreadsheet's error"),
        ("source,mbps,rate_mbps\na,1,2\n", "'mbps' and 'rate_mbps' mean the same"),
    ],
)
def test_errors_name_the_line_and_the_cause(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)
