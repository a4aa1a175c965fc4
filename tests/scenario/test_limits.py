"""Input past each limit is refused with a clear message, within a cap on memory and on CPU time."""

import gzip
import subprocess
import sys

import pytest

from spacenet.errors import InputError
from spacenet.scenario.loading import load_scenario
from tests.support import environment

MINIMAL_SCENARIO = "constellation: starlink-907\nstations: {a: {lat: 1, lon: 2}}\n"
ALIAS_BOMB = "".join(f"k{n + 1}: &k{n + 1} [{f'*k{n}, ' * 9}]\n" for n in range(20))
ENTITY_BOMB = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 9}">' for n in range(20))
MAIN_UNDER_CAPS = """
import resource, sys
from spacenet.cli.main import main
resource.setrlimit(resource.RLIMIT_DATA, (1 << 30, 1 << 30))
resource.setrlimit(resource.RLIMIT_CPU, (15, 15))
main()
"""
ELEMENTS, SCENARIO, STATIONS = ["elements", "f"], ["validate", "f"], ["validate", "s4", "--set", "stations=f"]
CASES = {
    "gzip bomb": (ELEMENTS, lambda: gzip.compress(b" " * (1 << 24)) * 600, "limit of 256 MiB"),
    "TLE records": (ELEMENTS, lambda: f"1 00001U {'0' * 30}\n" * 1_000_002, "limit of 1,000,000 records"),
    "CSV records": (ELEMENTS, lambda: "EPOCH,BSTAR,MEAN_MOTION\n" + "1\n" * 1_000_002, "1,000,000 records"),
    "JSON records": (ELEMENTS, lambda: "[" + "{}," * 9_000_000, "limit of 1,000,000 records"),
    "JSON values": (ELEMENTS, lambda: '[{"a":[' + "10," * 21_000_000, "20,000,000 values"),
    "JSON nesting": (ELEMENTS, lambda: '{"a":' * 200_000, "nested past the limit"),
    "XML entities": (ELEMENTS, lambda: f"<!DOCTYPE ndm [{ENTITY_BOMB}]><ndm>&e20;</ndm>", "XML entity"),
    "XML nesting": (ELEMENTS, lambda: "<ndm>" * 1_000_000, "limit of 32 levels"),
    "scenario size": (SCENARIO, lambda: MINIMAL_SCENARIO + "#" * (9 << 20), "limit of 8 MiB"),
    "YAML nesting": (SCENARIO, lambda: "a: " + "[" * 200_000, "limit of 32 levels"),
    "YAML aliases": (SCENARIO, lambda: "k0: &k0 [a]\n" + ALIAS_BOMB, "limit of 500,000 values"),
    "stations": (
        STATIONS,
        lambda: "".join(f"s{n},1,2\n" for n in range(900_000)),
        "limit of 20,000 stations",
    ),
}


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
@pytest.mark.parametrize("case", CASES)
def test_refused_under_a_cap(tmp_path, case):
    arguments, make_content, message = CASES[case]
    content = make_content()
    (tmp_path / "f").write_bytes(content if isinstance(content, bytes) else content.encode())
    command, env = [sys.executable, "-c", MAIN_UNDER_CAPS, *arguments], environment(OPENBLAS_NUM_THREADS="1")
    process = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True, timeout=120)
    (tmp_path / "f").unlink()
    assert (process.returncode, process.stderr.count("\n")) == (2, 1), process.stderr
    assert message in process.stderr


def test_aliases_cannot_nest_past_the_limit(tmp_path):
    chain = "".join(f"k{n + 1}: &k{n + 1} [*k{n}]\n" for n in range(900))
    (tmp_path / "f").write_text("k0: &k0 [a]\n" + chain)
    with pytest.raises(InputError, match="limit of 32 levels"):
        load_scenario(tmp_path / "f")


def stations(count):
    return {f"s{n}": {"lat": 0, "lon": n % 180} for n in range(count)}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"stations": stations(100), "duration": "3h"}, "10,800 steps × 4,950 flows .every pair of 100"),
        ({"stations": stations(2000), "duration": "1s"}, "1,999,000 flows.*List fewer `flows`"),
        ({"duration": "30d"}, "2,592,000 is past the limit of 1,000,000 steps"),
        ({"duration": "1e300"}, "past the limit of 3,650 days"),
        ({"topology.interval": "1us"}, "re-plans"),
        ({"topology.slot": "1us"}, "slots"),
    ],
)
def test_too_much_work_is_refused_before_it_starts(keys, message):
    with pytest.raises(InputError, match=message):
        load_scenario("s4", keys)


def test_realistic_scenarios_are_within_the_limits():
    assert (
        len(load_scenario("s4", {"stations": stations(100), "duration": "1d", "step": "10s"}).flow_pairs)
        == 4950
    )
    assert load_scenario("s4", {"stations": stations(2000), "flows": []}).flow_pairs == ()
