import json

import pytest

from spacenet.errors import InputError
from spacenet.readers.coordinates import parse_latitude_deg, parse_longitude_deg
from spacenet.scenario.loading import load_scenario
from tests.samples import SAVED_AS
from tests.support import shared

PLACES = {"La Paz": (-16.5, -68.25, 3640), "Oslo": (59.875, 10.75, 0), "São Luís": (-2.5, -44.25, 24)}


def table(header, row):
    rows = (
        row.format(id=i, name=name, lat=place[0], lon=place[1], m=place[2])
        for i, (name, place) in enumerate(PLACES.items())
    )
    return header + "".join(f"{line}\n" for line in rows)


def dump(value):
    return json.dumps(value, indent=1, ensure_ascii=False) + "\n"


def feature(name, lat, lon, elevation_m):
    point = {"type": "Point", "coordinates": [lon, lat, elevation_m]}
    return {"type": "Feature", "id": 7, "properties": {"name": name}, "geometry": point}


FORMATS = {
    "csv": table("name,lat,lon,elevation_m\n", "{name},{lat},{lon},{m}"),
    "tsv": table("Longitude (°E)\tLATITUDE\tAlt [m]\tID\tStation Name\n", "{lon}\t{lat}\t{m}\t{id}\t{name}"),
    "no header": table("", "{name},{lat},{lon},{m}"),
    "hypatia": table("", "{id},{name},{lat},{lon},{m}"),
    "decimal commas": table("Site;Lat;Lng;Height\n", "{name};{lat};{lon};{m}").replace(".", ","),
    "decimal commas, no header": table("", "{name};{lat};{lon};{m}").replace(".", ","),
    "json": dump(
        [{"name": name, "lat": place[0], "lon": place[1], "alt": place[2]} for name, place in PLACES.items()]
    ),
    "geojson": dump(
        {"type": "FeatureCollection", "features": [feature(name, *place) for name, place in PLACES.items()]}
    ),
}


def scenario_with(folder, content):
    path = folder / "stations.dat"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return load_scenario({"constellation": "starlink-907", "stations": path})


def read(folder, content):
    stations = scenario_with(folder, content).stations
    return [
        (name, (station.lat_deg, station.lon_deg, station.elevation_m)) for name, station in stations.items()
    ]


@pytest.mark.parametrize("saved", SAVED_AS)
@pytest.mark.parametrize("kind", FORMATS)
def test_every_format_reads_the_same_however_it_was_saved(tmp_path, kind, saved):
    assert read(tmp_path, SAVED_AS[saved](FORMATS[kind])) == list(PLACES.items())


@pytest.mark.parametrize(
    "text",
    [
        "".join(reversed(FORMATS["hypatia"].splitlines(keepends=True))),
        table("", "{id},{name},{lat},{lon},{m},1234.5,-2345.6,3456.7"),
        table("# name, lat, lon, elevation\n#Lima,-12,-77,0\n", "{name}, {lat}, {lon}, {m} m"),
        table(
            "Latitude and longitude of our sites\ncity,latitude,longitude,altitude\n",
            "{name},{lat},{lon},{m}",
        ),
        table("name,min_elevation_deg,y,x,height\n-,deg,°N,°E,m\n", "{name},25,{lat},{lon},{m}"),
        table("name lat lon alt\n", '"{name}"   {lat}  {lon}  {m}'),
        table("| name | lat | lon | alt |\n|---|---|---|---|\n", "| {name} | {lat} | {lon} | {m} |"),
        FORMATS["csv"].replace("3640", '"3,640"').replace("-", "−").replace("ã", "a\u0303"),
        FORMATS["decimal commas"].replace("3640", "3.640"),
        FORMATS["csv"].replace("-16.5,-68.25", "16°30'00\"S,68 15 W").replace("59.875", "59.875 N"),
        FORMATS["csv"] + "Oslo,59.875,10.75,0\n",
        dump(
            {
                "v": 1,
                "sites": {
                    name: {"Lat": place[0], "Lng": place[1], "height": place[2]}
                    for name, place in PLACES.items()
                },
            }
        ),
        dump(
            [
                {"name": name, "alt": place[2], "location": {"lat": place[0], "lng": place[1]}}
                for name, place in PLACES.items()
            ]
        ),
        FORMATS["geojson"].replace('"Feature"', '" feature "'),
    ],
    ids=lambda text: "",
)
def test_dialects(tmp_path, text):
    assert read(tmp_path, text) == list(PLACES.items())


@pytest.mark.parametrize(
    ("text", "stations"),
    [
        ("name,lat,lon,alt_km\na,1,2,1.250", [("a", (1, 2, 1250))]),
        ("name,lat,lon,alt\n,deg,deg,ft\na,1,2,1000", [("a", (1, 2, 304.8))]),
        ("name,lat,lon,alt\na,1.5,2,1.250", [("a", (1.5, 2, 1.25))]),
        ("1.5,-2\n", [("1.5N 2W", (1.5, -2, 0))]),
        ("1,2,b\n3,4,a\n", [("a", (3, 4, 0)), ("b", (1, 2, 0))]),
        ("S1,1,2\nE 2,3,4\n", [("E 2", (3, 4, 0)), ("S1", (1, 2, 0))]),
        ("1e3,1,2\nno,3,4\n", [("1e3", (1, 2, 0)), ("no", (3, 4, 0))]),
        ("name,lat,lon\n#1,1,2\n'=A1,3,4\n", [("#1", (1, 2, 0)), ("=A1", (3, 4, 0))]),
        ("name,lat,lon\nLat,1,2\nlon,lat,name\n4,3,b\n", [("b", (3, 4, 0)), ("Lat", (1, 2, 0))]),
    ],
)
def test_units_and_names(tmp_path, text, stations):
    assert read(tmp_path, text) == stations


def test_a_skipped_title_is_reported(tmp_path):
    assert "line 1: skipped 'Oslo,59'" in scenario_with(tmp_path, "Oslo,59\na,1,2\n").notes[0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,lat,lon\na,1,2\nb,139.7,35.7", "line 3: latitude 139.7.*swapped"),
        ("name,lat,lon\na,10 E,50 N", "line 2.*swapped"),
        ("name,lat,lon\na,35,68,139,69", "line 2: has 5 values.*decimal comma"),
        ("a,35,68,139,69", "line 1: has 5 values.*decimal comma"),
        ("a,1,2\nb,3x,4", "line 2: '3x' is not a latitude"),
        ("a,1x,2\nb,3,4", "line 1: 'a,1x,2' is neither"),
        ("Ort,Länge,Breite\na,1,2", "line 1.*neither a station nor a header"),
        ("1,2,3\n4,5,6", "line 1: cannot tell which columns"),
        ("name,lat,lon\na,1", "line 2: '' is not a longitude"),
        ("name,lat,lon\na,-,-\nb,1,2", "line 2: '-' is not a latitude"),
        ('name,lat,lon,alt\na,1,2,"3,640"', "line 2.*ambiguous"),
        ("name,lat,lon,alt\na,1,2,high", "line 2: the elevation 'high'"),
        ("name,lat,lon\na,1,2\nb,3,4\nTotal,4,6", "line 4: looks like a row of totals"),
        ("name,lat,lon\n", "header but no stations"),
        ('[{"name": "a", "lat": 1, "lon": 2},\n{"name": "b"}]', "line 2: this station has no lat and lon"),
        ('[{"name": "a", "lat": 1}]', "needs both lat and lon"),
        ('[{"name": "a", "lat": 1, "lon": 2},]', "comma follows the last item"),
        ('{"features": [{"type": "Feature", "geometry": null}]}', "not a Point"),
        ("<html><body>404</body></html>", "HTML page"),
        ("", "empty file"),
        ("name,lat,lon\n東京タワー,1,2".encode("cp932"), "line 2.*Save it as UTF-8"),
        ("name,lat,lon\n巴居番镭,1,2".encode("gbk"), "line 2.*Save it as UTF-8"),
    ],
)
def test_errors_name_the_cause_and_the_line(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"stations\.dat.*{message}"):
        read(tmp_path, text)


@pytest.mark.parametrize(
    "text",
    ["-33.87", "33.87 S", "s33.87", "33,87° South", "−33.87°", "33°52'12\"S", "33° 52′ 12″ S", "-33 52 12",
     "33:52:12 S", "S 33°52.2'", "33°52'12''S"],
)  # fmt: skip
def test_ways_to_write_a_latitude(text):
    assert parse_latitude_deg(text) == pytest.approx(-33.87, abs=1e-12)


def test_the_sign_of_less_than_a_degree_is_kept():
    assert parse_longitude_deg("-0°30'") == -0.5


@pytest.mark.parametrize("text", ["-33 S", "N 33 S", "33°61'", "33.5°30'", "nan", "", "33 52 12 7", True])
def test_what_is_no_latitude(text):
    with pytest.raises(ValueError, match=r"latitude|twice|minutes"):
        parse_latitude_deg(text)


@pytest.mark.parametrize(
    ("name", "count", "known_station"),
    [("cities-100.txt", 100, "Tokyo"), ("starlink-gateways.json", 357, "Accra, Ghana")],
)
def test_the_public_lists(name, count, known_station):
    stations = load_scenario("s4", {"stations": shared(f"stations/{name}")}).stations
    assert (len(stations), known_station in stations) == (count, True)


@pytest.mark.parametrize("title", ["min_elevation_deg", "Elevation mask (°)", "Minimum elevation (deg)"])
def test_a_column_gives_each_station_its_own_mask(tmp_path, title):
    stations = scenario_with(tmp_path, f"name,lat,lon,{title}\na,1,2,40\nb,3,4,\nc,5,6,0\n").stations
    assert [(station.min_elevation_deg, station.elevation_m) for station in stations.values()] == [
        (40, 0),
        (None, 0),
        (0, 0),
    ]
    with pytest.raises(InputError, match="line 2: the elevation mask '95'"):
        scenario_with(tmp_path, f"name,lat,lon,{title}\na,1,2,95\n")
