"""These tests read stations from KML, GeoJSON, WKT, XML and YAML, and from archives and workbooks."""

import contextlib
import gzip
import io
import json
import zipfile
from datetime import timedelta

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from spacenet.errors import InputError
from tests.samples import SAVED_AS
from tests.scenario.test_properties import damaged, seeded
from tests.scenario.test_station_files import FORMATS, PLACES, feature, read, scenario_with, table

CAMERA = "<LookAt><longitude>9</longitude><latitude>9</latitude></LookAt>"
PLACEMARK = (
    "<Placemark><name>{name}</name>"
    + CAMERA
    + "<Point><coordinates>{lon},{lat},{m}</coordinates></Point></Placemark>"
)
LINE = {"type": "LineString", "coordinates": [[1, 2], [3, 4]]}
ROWS = [("name", "lat", "lon", "alt"), *((name, *place) for name, place in PLACES.items())]


def kml(placemarks):
    document = f"<Document>{CAMERA}<Folder>\n{placemarks}</Folder></Document>"
    return f'<?xml version="1.0"?>\n<kml xmlns="urn:k">{document}</kml>\n'


def zipped(members, method=zipfile.ZIP_DEFLATED):
    data = io.BytesIO()
    with zipfile.ZipFile(data, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return data.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(data := io.BytesIO())
    return data.getvalue()


def with_sheet_changed(data, old, new):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert old in members["xl/worksheets/sheet2.xml"]
    return zipped(
        {**members, "xl/worksheets/sheet2.xml": members["xl/worksheets/sheet2.xml"].replace(old, new)}
    )


TEXTS = {
    "kml": kml(table("", PLACEMARK)),
    "xml": table(
        "<Sites><title>Ours</title>\n",
        "<S{id}><Name>{name}</Name><Lat>{lat}</Lat><Lon>{lon}</Lon><Alt>{m}</Alt></S{id}>",
    )
    + "</Sites>\n",
    "gpx": table("<gpx>\n", '<wpt lat="{lat}" lon="{lon}"><ele>{m}</ele><name>{name}</name></wpt>')
    + '<trk><trkpt lat="1" lon="2"/></trk></gpx>\n',
    "yaml": table("", "{name}: {{lat: {lat}, lon: {lon}, elevation_m: {m}}}"),
    "yaml list": table(
        "stations:\n", "- name: {name}\n  latitude: {lat}\n  longitude: {lon}\n  altitude: {m}"
    ),
    "wkt": table("WKT,name\n", '"POINT Z ({lon} {lat} {m})",{name}'),
    "wkt, no header": table("", "{name};SRID=4326;point({lon} {lat} {m})").replace(";S", "\tS"),
}


@pytest.mark.parametrize("saved", SAVED_AS)
@pytest.mark.parametrize("kind", TEXTS)
def test_every_text_reads_the_same_however_it_was_saved(tmp_path, kind, saved):
    assert read(tmp_path, SAVED_AS[saved](TEXTS[kind])) == list(PLACES.items())


@pytest.mark.parametrize(
    "content",
    [
        zipped({"doc.kml": TEXTS["kml"], "files/icon.png": bytes(range(256))}),
        zipped({"sites.csv": FORMATS["csv"], "README": "Our sites", "__MACOSX/._sites.csv": bytes(99)}),
        workbook(Sites=ROWS),
        workbook(Notes=[["Surveyed in March"]], Sites=[["Our sites"], [], *([None, *row] for row in ROWS)]),
        workbook(Sites=[[line] for line in FORMATS["csv"].splitlines()]),
        with_sheet_changed(workbook(Sites=ROWS), b'ref="A1:D4"', b'ref="A1:B2"'),
        TEXTS["kml"].replace("<Point>", "<description><![CDATA[<html><h1>Hi</h1>]]></description><Point>"),
        TEXTS["kml"]
        .replace("<name>", '<ExtendedData><Data name="site"><value>')
        .replace("</name>", "</value></Data></ExtendedData>"),
        table(
            "<all>", "<location><name>{name}</name><lat>{lat}</lat><lon>{lon}</lon><alt>{m}</alt></location>"
        )
        + "</all>",
        table("[", "{{name: {name}, lat: {lat}, lon: {lon}, alt: {m}}},") + "]",
        json.dumps(
            [
                {"name": name, "geometry": f"POINT ({place[1]} {place[0]} {place[2]})"}
                for name, place in PLACES.items()
            ]
        ),
    ],
    ids=lambda content: "",
)
def test_containers_and_dialects(tmp_path, content):
    assert read(tmp_path, content) == list(PLACES.items())


@pytest.mark.parametrize(
    ("content", "note"),
    [
        (
            json.dumps([feature("a", 1, 2, 0), {"type": "Feature", "geometry": LINE}]),
            "1 LineString (first on line 1)",
        ),
        (
            json.dumps(
                {
                    "type": "Feature",
                    "properties": {"name": "a"},
                    "geometry": {
                        "type": "GeometryCollection",
                        "geometries": [LINE, {"type": "MultiPoint", "coordinates": [[2, 1]]}],
                    },
                }
            ),
            "1 LineString",
        ),
        (
            kml(
                PLACEMARK.format(name="a", lat=1, lon=2, m=0)
                + "\n<Placemark><Polygon><x/></Polygon></Placemark>"
            ),
            "1 Polygon (first on line 4)",
        ),
        ('name,geom\na,POINT M (2 1 7)\nb,"LINESTRING (1 2, 3 4)"', "1 LINESTRING (first on line 3)"),
        (
            workbook(Sites=[ROWS[0], ("a", 1, 2)], Notes=[["x"]]),
            "read sheet 'Sites', and skipped sheet 'Notes'",
        ),
    ],
    ids=lambda value: "",
)
def test_what_is_skipped_is_noted(tmp_path, content, note):
    assert read(tmp_path, content) == [("a", (1, 2, 0))]
    assert note in scenario_with(tmp_path, content).notes[0]


@pytest.mark.parametrize(
    "text", ["POINT (2 1)\nPOINT(-4 3)", "WKT\nMULTIPOINT ((2 1), (-4 3))", "MULTIPOINT (2 1, -4 3)"]
)
def test_points_with_no_names(tmp_path, text):
    assert read(tmp_path, text) == [("1N 2E", (1, 2, 0)), ("3N 4W", (3, -4, 0))]


def test_an_angle_typed_as_a_time_keeps_its_degrees(tmp_path):
    row = ("a", timedelta(hours=40, minutes=30), timedelta(hours=100, minutes=15))
    assert read(tmp_path, workbook(Sites=[ROWS[0], row])) == [("a", (40.5, 100.25, 0))]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            workbook(Sites=[ROWS[0], [], ("#N/A", 1, 2)]),
            "sheet 'Sites', line 3: '#N/A' is a spreadsheet's error",
        ),
        (workbook(Sites=[ROWS[0], ("a", 1, 2, "=3*4")]), "formula in cell 'D2' has no stored result"),
        (workbook(Old=ROWS, New=ROWS), "several parts that could be meant: sheet 'Old', sheet 'New'"),
        (workbook(), "holds no data"),
        (workbook(Sites=ROWS)[:-50], "damaged or cut short"),
        (with_sheet_changed(workbook(Sites=ROWS), b"</sheetData>", b""), "damaged or cut short"),
        (zipped({"mimetype": "x", "content.xml": "<a/>"}), "no xlsx workbook"),
        (kml("<Placemark><name>a</name></Placemark>"), "line 3: this placemark has no point"),
        (kml(PLACEMARK.format(name="a", lat="1,5", lon="2,5", m=0)), "line 3: a point's coordinates"),
        (TEXTS["kml"][:-30], "not valid XML: it is cut short"),
        (
            json.dumps({"features": [{"type": "Feature", "geometry": LINE}]}),
            "holds no points, only 1 LineString",
        ),
        (
            "<a><s><name>x</name><lat>1</lat><lon>2</lon></s>\n<t><name>y</name></t></a>",
            "line 2: this station has no lat",
        ),
        ("a: {lat: 1, lon: 2}\nb: Lisbon", "'b' has no lat and lon"),
        ("name,wkt\na,POINT (1 2)\nb,", "line 3: has 0 shapes"),
        ("name,wkt\na,POINT (1 2)\nb,POINT (1", "line 3: .* is not a point"),
        ("name,wkt\na,SRID=3857;POINT (1 2)", "SRID '3857' is not WGS-84"),
        # The remaining cases test the limits on input.
        (zipped({"doc.kml": " " * (17 << 20)}), "unpacked: is larger than the limit of 16 MiB"),
        (zipped({name: gzip.compress(b"a" * (9 << 20)) for name in "ab"}), "larger than the limit of 16 MiB"),
        (zipped({str(n): "a" for n in range(10_001)}), "limit of 10,000 files"),
        (zipped({"a.csv": FORMATS["csv"]}, zipfile.ZIP_BZIP2), "unusual method"),
        (zipped({"a.zip": zipped({"a.csv": FORMATS["csv"]})}), "file 'a.zip': looks like a ZIP archive"),
        (zipped({"doc.kml": kml("<Folder>" * 40)}), "limit of 32 levels"),
        ('<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>', "XML entity"),
        ("<a>" + "<b/>" * 1_000_000 + "</a>", "limit of 1,000,000 XML elements"),
        ("a: {lat: " + "[" * 40, "limit of 32 levels"),
        ('{"a":' * 40 + "1" + "}" * 40, "limit of 32 levels"),
        (with_sheet_changed(workbook(Sites=ROWS), b"<sheetData>", b"<x>" * 40), "limit of 32 levels"),
        (
            with_sheet_changed(
                workbook(Sites=ROWS), b"<worksheet", b'<!DOCTYPE a [<!ENTITY b "c">]><worksheet'
            ),
            "XML entity",
        ),
        (
            with_sheet_changed(workbook(Sites=ROWS), b'r="D4"', b'r="XFD4"'),
            "line 4: past the limit of 1,000 columns",
        ),
        (workbook(Sites=[["a" * 30_000] * 3] * 200), "larger than the limit of 16 MiB"),
        ("name,lat,lon" + ",x" * 998 + "\na,1,2", "limit of 1,000 columns"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 60 else "",
)
def test_errors_name_the_cause(tmp_path, content, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content)


@pytest.mark.parametrize("kind", TEXTS)
@seeded
@given(st.data())
def test_any_bytes_give_stations_or_our_own_error(tmp_path, kind, data):
    with contextlib.suppress(InputError):
        assert read(tmp_path, data.draw(damaged(TEXTS[kind])))


@pytest.mark.parametrize("name", ["<b>a</b>&nbsp;", "a\tb", "a|b", "a; b"])
@pytest.mark.parametrize(
    "text", ["name,lat,lon\n{},1,2\n", 'WKT,name\n"POINT (2 1)",{}\n', "name,lat,lon,x\n{},1,2,<br/>\n"]
)
def test_markup_or_a_separator_in_a_name_does_not_change_the_format(tmp_path, text, name):
    assert read(tmp_path, text.format(name)) == [(" ".join(name.split()), (1, 2, 0))]


def test_the_decimal_point_of_wkt_does_not_settle_an_elevation(tmp_path):
    text = "wkt;name;elevation\nPOINT (2.5 1);a;3.640\n"
    with pytest.raises(InputError, match=r"line 2: '3.640' is ambiguous"):
        read(tmp_path, text)
    assert read(tmp_path, text + "POINT (4 3);b;0,5") == [("a", (1, 2.5, 3640)), ("b", (3, 4, 0.5))]
