"""A column that may bear on a position is used, or an error names it."""

import json

import pytest

from spacenet.errors import InputError
from tests.scenario.test_station_files import read, scenario_with

# 12°30'36" is 12.51, and 0°45'18" is 0.755.
SOUTH_WEST = [("a", pytest.approx((-12.51, -0.755, 0), abs=1e-12))]
IN_PARTS = "a,12,30,36,S,0,45,18,W"


@pytest.mark.parametrize(
    "text",
    [
        "name,lat,NS,lon,EW\na,12.51,S,0.755,W",
        "name,E/W,N/S,lat,lon\na,west,South,12.51,0.755",
        "name,lat,N/S indicator,lon,E or W\na,12.51,s,0.755,w",
        "name,lat,hemisphere,lon,hemisphere\na,12.51,Southern,0.755,Western",
        "name,lat,lon,hemisphere\na,12.51,0.755,SW",
        "name,lat,lon,hemisphere\na,-12.51,-0.755,Southern Hemisphere",
        "name,lat,dir,lon,dir.1\na,12.51,S,0.755,W",
        "name,sign,lon,sign,lat\na,-1,0.755,-,12.51",
        "name,lat_sign,lat,lon_sign,lon\na,-,12.51,-1,0.755",
        "name,GPSLatitude,GPSLatitudeRef,GPSLongitude,GPSLongitudeRef\na,12.51,S,0.755,W",
        "name,Latitude (°S),West Longitude\na,12.51,0.755",
        "name,lat_s,lon_w\na,12.51,0.755",
        "name,Lat (N/S),Long (E/W)\na,12.51 S,0.755W",
        "name,lat,lon\n,°S,°W\na,12.51,0.755",
        f"name,lat_deg,lat_min,lat_sec,lat_dir,lon_deg,lon_min,lon_sec,lon_dir\n{IN_PARTS}",
        f"name,latd,latm,lats,latNS,longd,longm,longs,longEW\n{IN_PARTS}",
        f"name,Lat °,Lat ',Lat '',Lat H,Lon °,Lon ′,Lon ″,Lon H\n{IN_PARTS}",
        f"name,latitude,minutes,seconds,N/S,longitude,minutes,seconds,E/W\n{IN_PARTS}",
        f"name,deg_lat,min_lat,sec_lat,hem_lat,deg_lon,min_lon,sec_lon,hem_lon\n{IN_PARTS}",
        f"name,Latitude,,,,Longitude,,,\n,deg,min,sec,N/S,deg,min,sec,E/W\n{IN_PARTS}",
        "name,LatDegrees,LatMinutes,LonDegrees,LonMinutes\na,-12,30.6,-0,45.3",
        "name,lat_dd,lon_dd,lat_deg,lat_min,lon_deg,lon_min\na,-12.51,-0.76,-12,30.6,-0,45.3",
        "name,lat,lat_letter,lon,lon_orientation\na,12.51,Sur,0.755,Oeste",
        "name,lat,lat_sgn,lon,lon_mult\na,12.51,-1,0.755,-1",
        "name,lat,lon,lat_rad,lon_rad\na,-12.51,-0.755,-0.2183,-0.0132",
        "name,seconds,lat,lon\na,30,-12.51,-0.755",
        "name,city_lat,city_lon,lat,lon,x,y\na,1,2,-12.51,-0.755,500000,4000000",
        "name,lat,lon,lat_min,lat_max,latency_min,long_name,region\na,-12.51,-0.755,1,2,3,b,South",
        json.dumps([{"name": "a", "lat": 12.51, "latDir": "S", "lon": 0.755, "lonDir": "W"}]),
        json.dumps({"a": {"lat": {"deg": 12, "min": 30.6, "dir": "S"}, "lon": {"value": 0.755, "dir": "W"}}}),
        '<site name="a"><lat hemisphere="S">12.51</lat><lon hemisphere="W" unit="deg">0.755</lon></site>',
        "a: {lat: 12.51, ns: S, lon: 0.755, ew: W}",
    ],
)
def test_the_parts_of_a_position_are_used(tmp_path, text):
    assert read(tmp_path, text) == SOUTH_WEST


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("name,lat,NS,lon\na,-1,N,2", "'N' in column 'NS' contradicts"),
        ("name,lat,lon,lon_dir\na,1,2 E,W", "'W' in column 'lon_dir' contradicts"),
        ("name,lat,lat_dir,lon\na,1,W,2", "'W' in column 'lat_dir' is not a hemisphere"),
        ("name,lat,lon,EW\na,1,2,O", "'O' in column 'EW' is not a hemisphere"),
        ("name,lat,lon,EW\na,1,2,", "'EW' is empty"),
        ("name,lat,lon (W)\na,1,-2", "'lon .W.' gives its side twice"),
        ("name,lat,lat_min,lon\na,1.5,30,2", "'30' in column 'lat_min' cannot be"),
        ("name,lat,lat_min,lon\na,1,60,2", "'60' in column 'lat_min' cannot be"),
        ("name,lat,lat_sec,lon\na,1,30,2", "the column 'lat_sec'"),
        ("name,lat,lon,minutes\na,1,2,30", "'30' in column 'minutes' may be minutes"),
        ("name,lat,lon,sign\na,1,2,-", "the column 'sign'"),
        ("name,lat,lon,lon_is_negative\na,1,2,yes", "the column 'lon_is_negative'"),
        ('[{"lat": 1, "lon": 2, "west": true}]', "the column 'west'"),
        ("name,lat,latitude,lon\na,1,5,2", "'5' in column 'latitude' is not the latitude"),
        ("name,lat,lon,lat_unit\na,1,2,rad", "'rad' in column 'lat_unit' is not degrees"),
        ("name,lat,lon,Halbkugel\na,1,2,N\nb,3,4,S", "'S' in column 'Halbkugel' may be a hemisphere"),
        ("name,lat,lon,direction\na,1,2,W\nb,3,4,up", "'W' in column 'direction' may be a hemisphere"),
        ("name,lat,,lon\na,1,S,2", "'S' in column 3 may be a hemisphere"),
        ("name,lat,p,lon\na,1,S,2\nb,-3,S,4", "'S' in column 'p' may be a hemisphere"),
        ("name,lat,lon,lon_k\na,1,2,-1", "'-1' in column 'lon_k' may be a hemisphere"),
        ("name,lat,lon,in_southern_hemisphere\na,1,2,true", "the column 'in_southern_hemisphere'"),
        ("name,lat,lon,is_north\na,1,2,0", "the column 'is_north'"),
        ("name,lat,lon,lat2,lon2\na,1,2,30,15", "'30' in column 'lat2' may be minutes"),
        ("a,1,2,N,W", "'W' in column 5 may be a hemisphere"),
        ("name,lat,p,lon,q\na,1,30,2,45", "'30' in column 'p' may be minutes"),
    ],
)
def test_what_cannot_be_used_is_refused_by_name(tmp_path, text, named):
    with pytest.raises(InputError, match=rf"line \d: .*{named}"):
        read(tmp_path, text)


def test_north_and_east_stay_positive(tmp_path):
    text = "name,latitude_degree,NS,longitude_degree,EW\na,1.5,N,2.5,E\nb,0,,-3,"
    assert read(tmp_path, text) == [("a", (1.5, 2.5, 0)), ("b", (0, -3, 0))]


@pytest.mark.parametrize(
    ("title", "first", "second"),
    [
        ("country", "SE", "NO"),
        ("state", "NE", "SE"),
        ("sales region", "South", "North"),
        ("band", "S", "S"),
        ("active", "No", "No"),
        ("facing", "S", "W"),
        ("facing", "W", "E"),
        ("remark", "-", "-"),
    ],
)
def test_a_column_that_only_resembles_hemispheres_is_ignored(tmp_path, title, first, second):
    text = f"name,lat,lon,{title}\na,1,2,{first}\nb,3,-4,{second}"
    assert read(tmp_path, text) == [("a", (1, 2, 0)), ("b", (3, -4, 0))]


def test_a_column_may_give_the_unit_of_the_elevation(tmp_path):
    assert read(tmp_path, "name,lat,lon,alt,alt_unit\na,1,2,1000,ft") == [("a", (1, 2, 304.8))]


@pytest.mark.parametrize(
    "cell", ["#N/A", "#REF!", "#DIV/0!", "#NAME?", "#NV", "#¡VALOR!", "#####", "Err:502"]
)
@pytest.mark.parametrize(
    ("text", "line"),
    [
        ("name,lat,lon\na,1,2\n{},3,4\n", 3),
        ("lat,lon,name\n1,2,{}\n", 2),
        ("id,name,lat,lon\n{},a,1,2\n", 2),
        ("name,lat,lon,alt\na,1,2,{}\n", 2),
        ("0,a,{},4,5\n1,b,1,2,0\n", 1),
        ("{},3,4\na,1,2\n", 1),
        ('[{{"name": "{}", "lat": 1, "lon": 2}}]', 1),
    ],
)
def test_a_spreadsheets_error_is_an_error_with_its_line(tmp_path, cell, text, line):
    with pytest.raises(InputError, match=f"line {line}: .* is a spreadsheet's error"):
        read(tmp_path, text.format(cell))


def test_comments_stay_comments_and_a_row_commented_out_is_noted(tmp_path):
    scenario = scenario_with(tmp_path, "######\nname,lat,lon,remark\n### 2 sites\na,1,2,#N/A\n#b,3,4\n")
    assert list(scenario.stations) == ["a"]
    assert scenario.notes[0].endswith("skipped rows that begin with #: 1, first on line 5")


def test_a_row_sorted_above_the_header_is_not_lost(tmp_path):
    with pytest.raises(InputError, match="line 1: is a row above the header"):
        read(tmp_path, "a,1,2\nname,lat,lon\nz,3,4\n")


@pytest.mark.parametrize(
    ("header", "rows", "names"),
    [
        ("", ["7,a,1,2,0", "8,b,3,4,0", "9,a,5,6,0"], {"a (7)": 1, "a (9)": 5, "b": 3}),
        ("id,code,city,lat,lon\n", ["1,x,a,1,2", "1,y,a,5,6", "1,z,a,5,6"], {"a (x)": 1, "a (y)": 5}),
        ("name,lat,lon\n", ["a,1,2", "a,-5,6"], {"a (1N 2E)": 1, "a (5S 6E)": -5}),
        ("name,lat,lon,alt\n", ["a,1,2,0", "a,1,2,9"], {"a (1N 2E 0 m)": 1, "a (1N 2E 9 m)": 1}),
    ],
)
def test_stations_that_share_a_name_are_told_apart_whatever_their_order(tmp_path, header, rows, names):
    for ordered in (rows, rows[::-1]):
        scenario = scenario_with(tmp_path, header + "\n".join(ordered))
        assert {name: station.lat_deg for name, station in scenario.stations.items()} == names
        assert "told apart 2 stations that share a name" in scenario.notes[-1]


def test_a_repeated_json_key_hides_no_station(tmp_path):
    text = '{"a": {"lat": 1, "lon": 2},\n"a": {"lat": 3, "lon": 4}}'
    assert read(tmp_path, text) == [("a (1N 2E)", (1, 2, 0)), ("a (3N 4E)", (3, 4, 0))]


def test_a_renamed_duplicate_never_takes_another_stations_name(tmp_path):
    with pytest.raises(InputError, match="line 2: another station is called 'a' too"):
        read(tmp_path, "id,name,lat,lon\n1,a,1,2\n2,a,3,4\n3,a (1),5,6")
