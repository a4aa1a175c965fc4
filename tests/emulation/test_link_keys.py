"""These tests check what the keys for queues, serialisation and the seed choose. They send no packets."""

import errno
from types import SimpleNamespace

import numpy as np
import pytest

import spacenet
from spacenet.emulation import checks, launch
from spacenet.emulation.dataplane import trials
from spacenet.emulation.dataplane.relay import build
from spacenet.emulation.machine_settings import run_seed
from spacenet.emulation.shaper_choice import live_link_count
from spacenet.links.queues import link_queue, terminal_queue
from spacenet.links.timetable import Timetable
from spacenet.planning.expected import Serialisation, round_trips_ms
from spacenet.planning.timeline import make_timeline
from tests.emulation.rig import ring
from tests.planning.served import SERVED

LOSS = {"isl_percent": 1}


def scenario_with(**emulation):
    return spacenet.load_scenario(ring(duration=2, emulation=emulation))


@pytest.fixture
def lacks(monkeypatch):
    """Return a set of the features that a make-believe host lacks. It has every other."""
    missing = set()

    def trial(name):
        if name in missing:
            raise OSError(errno.ENOENT, "No such file or directory")

    def relay_program():
        if "compiler" in missing:
            raise spacenet.HostError("The relay needs a C compiler.")

    monkeypatch.setattr(build, "relay_program", relay_program)
    monkeypatch.setattr(trials, "netem", lambda: trial("netem"))
    monkeypatch.setattr(trials, "tap", lambda: trial("tap"))
    monkeypatch.setattr(trials, "queue", trial)
    monkeypatch.setattr(checks, "host_checks", lambda scenario=None: checks._shaper_checks(scenario))
    return missing


def site_that_lacks(lacks, *features):
    def ask(function):
        lacks.update(features)
        answer = function()
        lacks.difference_update(features)
        return answer

    return SimpleNamespace(name="far", ask=ask)


@pytest.mark.parametrize(
    ("ecn", "codel_marks", "fq_codel_marks"), [(None, False, True), (True, True, True), (False, False, False)]
)
def test_each_queue_marks_as_the_key_says_or_else_as_in_linux(ecn, codel_marks, fq_codel_marks):
    keys = {
        "emulation.ecn": ecn,
        "emulation.queue_discipline": "codel",
        "access.queue_discipline": "fq_codel",
    }
    scenario = spacenet.load_scenario(SERVED, keys)
    assert (link_queue(scenario).ecn, terminal_queue(scenario).ecn) == (codel_marks, fq_codel_marks)
    assert link_queue(scenario).tcp_asks_for_ecn == bool(ecn)


def test_ecn_is_refused_where_no_queue_could_mark():
    with pytest.raises(spacenet.InputError, match=r"emulation\.ecn.*the queues are drop-tail"):
        scenario_with(ecn=True)
    with pytest.raises(spacenet.InputError, match="no station has `role: terminal`"):
        spacenet.load_scenario(ring(emulation={"ecn": True}, access={"queue_discipline": "codel"}))
    keys = ring(duration=2, emulation={"ecn": True}, access={"queue_discipline": "codel"})
    keys["stations"]["dish"] = {"lat": 0, "lon": 40, "role": "terminal"}
    timeline = make_timeline(spacenet.load_scenario(keys))
    live = np.ones(len(timeline.world.nodes), bool)
    launch._require_marking_queue(timeline, live)
    live[timeline.world.nodes.station("dish")] = False
    with pytest.raises(spacenet.InputError, match="no flow has a terminal"):
        launch._require_marking_queue(timeline, live)


def test_a_plan_says_when_the_profile_overrides_the_queue_of_its_terminals():
    keys = {"duration": 2, "emulation.queue_discipline": "codel", "emulation.queue_packets": 20}
    notes = " ".join(spacenet.plan(spacenet.load_scenario(SERVED, keys)).summary["notes"])
    assert "queues are drop-front, not codel" in notes
    assert "set access.queue=null" in notes
    scenario = spacenet.load_scenario(SERVED, {**keys, "access.queue": None, "access.queue_discipline": None})
    assert terminal_queue(scenario) == link_queue(scenario)
    assert "Terminals' " not in " ".join(spacenet.plan(scenario).summary["notes"])


def test_a_terminal_sends_a_probe_at_its_timetables_rate_or_else_at_its_links_own():
    # Each direction has the link's own rate, then a hold from 1 s to 2 s, then 0.5 Mbit/s.
    table = Timetable(np.arange(3.0), np.array([np.nan, 0, 0.5]), np.zeros(3), np.zeros(3), np.empty(0))
    # At 1 Mbit/s, 125 bytes take 1 ms. The terminal's link is the request's first and the reply's last.
    serialisation = Serialisation(125, ([1, 0.1], [0.2, 2]))
    rtts_ms, _ = round_trips_ms(np.array([0, 1.5, 3]), 10.0, (table, table), None, serialisation)
    assert rtts_ms == pytest.approx([20 + 1 + 10 + 5 + 0.5, 500 + 20 + 2 + 10 + 5 + 2, 20 + 2 + 10 + 5 + 2])


def test_a_run_with_no_seed_draws_a_new_one_that_can_be_given_back():
    seeds = {run_seed(scenario_with(), "relay") for _ in range(3)}
    assert len(seeds) == 3
    assert all(run_seed(scenario_with(seed=seed), "relay") == seed for seed in {0, *seeds})
    assert run_seed(scenario_with(), "netem") is None, "no seed would repeat netem's losses"


@pytest.mark.parametrize(
    ("keys", "missing", "shaper"),
    [
        ({}, (), "netem"),
        ({}, ("tap", "compiler", "codel", "fq_codel"), "netem"),
        ({}, ("netem",), "relay"),
        ({"loss": LOSS}, (), "netem"),
        ({"seed": 0}, (), "netem"),
        ({"seed": 0, "loss": LOSS}, (), "relay"),
        ({"serialisation": True}, (), "relay"),
        ({"queue_discipline": "codel"}, ("fq_codel",), "netem"),
        ({"queue_discipline": "codel"}, ("codel",), "relay"),
        ({"queue_discipline": "fq_codel"}, ("fq_codel",), "relay"),
        ({"queue_discipline": "fq_codel"}, ("netem", "fq_codel"), "relay"),
    ],
)
def test_auto_takes_netem_only_where_every_machine_can_serve_the_run_with_it(lacks, keys, missing, shaper):
    assert checks.require_fit_host(scenario_with(**keys), [site_that_lacks(lacks, *missing)]) == shaper
    lacks.update(missing)
    assert checks.require_fit_host(scenario_with(**keys)) == shaper


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"serialisation": True}, "only the relay adds emulation.serialisation"),
        ({"seed": 0, "loss": LOSS}, "cannot repeat its random loss"),
        ({"queue_discipline": "codel"}, "codel must come from the kernel"),
    ],
)
def test_netem_is_refused_where_it_would_ignore_a_key(lacks, keys, message):
    lacks.add("codel")
    with pytest.raises((spacenet.InputError, spacenet.HostError), match=message):
        checks.require_fit_host(scenario_with(shaper="netem", **keys))


def test_every_machine_needs_a_compiler_but_only_if_the_run_uses_the_relay(lacks):
    far = site_that_lacks(lacks, "compiler")
    assert checks.require_fit_host(scenario_with(), [far]) == "netem"
    with pytest.raises(spacenet.HostError, match="On far: The relay needs a C compiler"):
        checks.require_fit_host(scenario_with(serialisation=True), [far])
    lacks.add("compiler")
    assert [(check.name, check.needed) for check in checks.all_checks() if check.lack] == [
        ("relay program", False)
    ]
    lacks.add("netem")
    with pytest.raises(spacenet.HostError, match=r"^The relay needs a C compiler"):
        checks.require_fit_host(scenario_with())


def test_a_run_with_many_links_leaves_netem_unless_it_asks_for_netem(lacks, monkeypatch):
    def choice(most_links, **keys):
        monkeypatch.setattr(launch, "MOST_NETEM_LINKS", most_links)
        return launch._shaper_for_size(
            "netem", make_timeline(scenario_with(**keys)), live, launch.LaunchOptions()
        )

    # The ring has 12 satellites and 12 links, and each of the two stations has one more link.
    live = np.ones(14, bool)
    assert live_link_count(make_timeline(scenario_with()), np.arange(14) < 12) == 12
    assert choice(14) == ("netem", [])
    assert choice(13) == ("relay", [])
    shaper, (warning,) = choice(13, shaper="netem")
    assert shaper == "netem"
    assert warning.startswith("With 14 links, netem may take minutes")
    lacks.add("tap")
    with pytest.raises(spacenet.HostError, match=r"With 14 links this run needs the relay.*/dev/net/tun"):
        choice(13)
