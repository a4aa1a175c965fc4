import copy
from datetime import UTC, datetime, timedelta

import pytest

from spacenet.errors import InputError
from spacenet.readers.units import parse_duration_s
from spacenet.scenario.bundled import bundled
from spacenet.scenario.loading import load_scenario, parse_overrides, scenario_yaml
from tests.samples import SAVED_AS

BASE = """constellation: starlink-907
stations:
  a: {lat: 1, lon: 2}
  bé: {lat: 3, lon: 4}
"""


@pytest.fixture
def load(tmp_path):
    def load(content, *assignments):
        (tmp_path / "mine.yaml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_scenario(tmp_path / "mine.yaml", parse_overrides(assignments))

    return load


@pytest.mark.parametrize("saved", SAVED_AS)
def test_a_scenario_reads_the_same_however_it_was_saved(load, saved):
    text = BASE + "duration: 90 s\n"
    assert load(SAVED_AS[saved](text)).model_dump() == load(text).model_dump()


def test_keys_and_choices_in_any_letter_case(load):
    text = BASE.replace("stations", "Stations").replace("lat:", "LAT:").replace("starlink", "Starlink")
    scenario = load(text + "Topology: {Algorithm: Greedy}\nGROUND: {selection: Route}\nflows: [[A, BÉ]]")
    assert (scenario.topology.algorithm, scenario.ground.selection) == ("greedy", "route")
    assert scenario.flow_pairs == (("a", "bé"),)


@pytest.mark.parametrize("name", ["no", "on", "08:23", "1e3", "010", "1.10", "null", "2024-06-10", "0x1F"])
def test_a_name_that_yaml_would_convert_stays_as_written(load, name):
    scenario = load(f"{BASE}  {name}: {{lat: 5, lon: 6}}\nflows: [[a, {name}]]\n")
    assert scenario.flow_pairs == (("a", name),)
    assert load(scenario_yaml(scenario)).model_dump() == scenario.model_dump()


@pytest.mark.parametrize(
    "text",
    ["2024-06-10T08:23:00Z", '"2024-06-10T08:23:00Z"', "2024-06-10 08:23", "2024-06-10t08:23:00z",
     "2024-06-10T13:53:00+05:30", "2024-06-10 03:23:00 -5", "'2024-6-10 8:23:00 UTC'"],
)  # fmt: skip
def test_ways_to_write_the_start(load, text):
    assert load(f"{BASE}start: {text}").start == datetime(2024, 6, 10, 8, 23, tzinfo=UTC)


def test_a_bare_date_and_now(load):
    assert load(BASE + "start: 2024-06-10").start == datetime(2024, 6, 10, tzinfo=UTC)
    assert abs(load(BASE + "start: now").start - datetime.now(UTC)) < timedelta(minutes=1)


@pytest.mark.parametrize(
    ("value", "seconds"),
    [("90s", 90), ("2 min", 120), ("1h30m", 5400), ("1H 30Min", 5400), ("200ms", 0.2), ("1e3", 1000),
     ("1e3s", 1000), ("1.5 days", 129_600), ("01:02:03", 3723), (7, 7), (timedelta(hours=1), 3600)],
)  # fmt: skip
def test_durations(value, seconds):
    assert parse_duration_s(value) == seconds


def test_anchors_merges_and_empty_sections(load):
    scenario = load(
        BASE.replace("a: {", "a: &a {") + "  c: {<<: *a, lon: 9}\n  d: *a\nradio:\n", "stations.d.lat=7"
    )
    places = [(station.lat_deg, station.lon_deg) for station in scenario.stations.values()]
    assert places == [(1, 2), (3, 4), (1, 9), (7, 2)]


@pytest.mark.parametrize(
    ("addition", "line", "message"),
    [
        ("duraton: 5s", 5, "duraton: unknown key. Did you mean 'duration'? Valid choices: start, duration,"),
        (
            "topology:\n  weights:\n    speed: 1",
            7,
            "topology.weights.speed: unknown key. Valid choices: capa",
        ),
        ("Ground:\n  Selection: best", 6, "ground.selection: 'best' is not allowed. "),
        (
            "emulation: {shaper: htb}",
            5,
            "emulation.shaper: 'htb' is not allowed. Valid choices: auto, netem, relay",
        ),
        ("topology:\n  ports: -1", 6, "topology.ports: should be greater than or equal to 1; found '-1'"),
        ("topology:\n  ports: four", 6, "topology.ports: should be a valid integer"),
        ("duration: 08:23", 5, "duration: '08:23' is not a duration. Write it like"),
        ("duration: -5", 5, "duration: should be greater than"),
        ("step: .nan", 5, "step: '.nan' is not a duration"),
        ("start: 10/06/2024", 5, "start: '10/06/2024' is not a date with the year first"),
        ("start: 0001-01-01T00:00+05:00", 5, "start: '0001-01-01T00:00+05:00' is not between the years"),
        ("flows:\n- [a, bé]\n- [a, bé]", 7, "flows[1]: this flow is listed twice"),
        ("flows: [[a, a]]", 5, "flows[0]: a flow joins two different nodes"),
        ("flows: [a, bé]", 5, "flows[0]: should be a list"),
        ("events:\n- at: 1s\n  fial: a", 7, "events[0].fial: unknown key. Did you mean 'fail'?"),
        ("measure:\n  iperf:\n    at: 1s\n    streams: 0", 8, "measure.iperf[0].streams: should be greater"),
        ("  c:\n    lon: 5\n    lat: 151.2", 7, "stations.c.lat: latitude 151.2 is not within ±90. Are lat"),
        ("  c: {lat: 5}", 5, "stations.c.lon: this is required"),
        ("  c: {lat: 5, lon: 5, alt: 3}", 5, "stations.c.alt: unknown key."),
        ("  c: {lat: 5,5, lon: 6}", 5, "stations.c.5: unknown key. "),
        ("  a: {lat: 5, lon: 6}", 3, "stations.a: given again on line 5"),
        ("  'a ': {lat: 5, lon: 6}", 5, "stations.a : another station is called 'a' too, on line 3"),
        ("step: 1s\n\nstep: 2s", 5, "step: given again on line 7"),
        ("step: 1s\nStep: 2s", 6, "Step: given twice, first on line 5"),
        ("topology:\n\tports: 4", 6, "not valid YAML: this line is indented with a tab"),
        ("flows: [[a, bé]\nstep: 1s", 6, "not valid YAML: "),
        ("---\nstep: 1s", 6, "a second YAML document"),
        ("step: !!python/name:os.getcwd", 5, "YAML reads 'tag:yaml.org,2002:python/name:os.getcwd' as a tag"),
        ("flows: &f [*f]", 5, "*f is an alias with no whole anchor"),
    ],
)
def test_an_error_names_the_file_line_key_and_choices(load, addition, line, message):
    with pytest.raises(InputError) as error:
        load(BASE + addition)
    assert f"mine.yaml, line {line}: {message}" in str(error.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BASE.replace("-907", "-900"), "line 1: constellation: no preset.*Did you mean 'starlink-907'"),
        (BASE.replace("starlink-907", "{}"), "either `shells` or `elements`"),
        (BASE.replace("starlink-907", "{elements: x, select: {altitude_km: [6, 5]}}"), "lowest, highest"),
        (BASE.replace("starlink-907", "{elements: x, select: {numbers: [9-1]}}"), "not a catalogue number"),
        ("constellation: starlink-907", "stations: this is required"),
        ("constellation: starlink-907\nstations: London", "line 2: stations: there is no file.*write a list"),
        ("stations:\n- {name: a, lat: 1, lon: 2}\n- a", "line 3: stations.1.: another.*on line 2"),
        ("constellation: starlink-907\nstations:\n- name: a\n  lon: 1\n  lat: 99", "line 5: stations.a.lat"),
        ("stations: [{lat: 1, lon: 2}]", "needs a name"),
        ("duraton 5min\n" + BASE, "line 2: not valid YAML"),
        ("just some words", "not a scenario"),
        ("", "empty file"),
    ],
)
def test_errors_in_the_required_keys(load, text, message):
    with pytest.raises(InputError, match=message):
        load(text)


def test_bundled_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert {"s1", "s2", "s3", "s4", "s5", "starlink-today"} <= set(bundled("configs"))
    assert list(load_scenario("S4").stations) == ["new-york", "san-francisco"]
    (tmp_path / "s4").write_text(BASE, encoding="utf-8")
    assert list(load_scenario("s4").stations) == ["a", "bé"]
    with pytest.raises(InputError, match=r"no such scenario.*s1, s2"):
        load_scenario("s9")


def test_paths_follow_the_file_and_overrides_the_working_folder(load, tmp_path, monkeypatch):
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")
    (tmp_path / "s.csv").write_text("beside,1,2")
    (tmp_path / "work/s.csv").write_text("here,1,2")
    text = "constellation: {elements: e.tle, select: {count: 5}}\nstations: s.csv"
    scenario = load(text)
    assert (scenario.constellation.elements, *scenario.stations) == (str(tmp_path / "e.tle"), "beside")
    scenario = load(text, "constellation.elements=e.tle", "stations=s.csv", "stations.here.lat=9")
    assert (scenario.constellation.elements, scenario.stations["here"].lat_deg) == (
        str(tmp_path / "work/e.tle"),
        9,
    )
    assert scenario.constellation.select.count == 5


def test_set_overrides_each_kind_of_key(load):
    scenario = load(
        BASE,
        "emulation.nodes=all",
        "measure.ping=null",
        "measure.iperf.at=3s",
        "stations.New York={lat: 5, lon: 6}",
        "flows=[]",
        "constellation.select.count=9",
        "Topology.Ports=2",
    )
    assert (scenario.emulation.nodes, scenario.measure.ping, scenario.measure.iperf[0].at_s) == (
        "all",
        None,
        3,
    )
    assert (list(scenario.stations), scenario.flow_pairs) == (["a", "bé", "New York"], ())
    assert (
        len(scenario.constellation.shells),
        scenario.constellation.select.count,
        scenario.topology.ports,
    ) == (
        4,
        9,
        2,
    )


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("step", "write KEY=VALUE"),
        ("topology..ports=1", "not a key"),
        ("topology.port=1", "command line: topology.port: unknown key. Did you mean 'ports'"),
        ("stations.a.lat=100", "command line: stations.a.lat.*swapped"),
        ("constellation.shells.planes=3", "is a list. Set all of it"),
        ("flows=[a", "--set flows.*not valid YAML"),
    ],
)
def test_a_bad_set_option_is_refused(load, assignment, message):
    with pytest.raises(InputError, match=message):
        load(BASE, assignment)


def test_a_mapping_is_left_unchanged():
    given = {"constellation": {"elements": "x"}, "stations": {"a": {"lat": 1, "lon": 2}}}
    before = copy.deepcopy(given)
    assert load_scenario(given, {"stations.a.lat": 5}).stations["a"].lat_deg == 5
    assert given == before


@pytest.mark.parametrize("longest", [100, 2000])
def test_many_stations_are_written_so_that_they_read_back_the_same(tmp_path, longest):
    names = [
        "no",
        "08:23",
        'a: "b" #c\\',
        "東京 🛰",
        "\U000e0001x\ue000",
        "\ue000" * longest,
        *map(str, range(600)),
    ]
    stations = {
        name: {"lat": k * 1e-7, "lon": -k / 7, "min_elevation_deg": k % 2 or None}
        for k, name in enumerate(names)
    }
    scenario = load_scenario({"constellation": "teaching", "stations": stations, "flows": []})
    (tmp_path / "again.yaml").write_text(scenario_yaml(scenario), encoding="utf-8")
    assert list(load_scenario(tmp_path / "again.yaml").stations.items()) == list(scenario.stations.items())
