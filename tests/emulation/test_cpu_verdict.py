"""Tests the rule by which a run blames the CPU, with made-up counters."""

from types import SimpleNamespace

import numpy as np
import pytest

from spacenet.emulation.machines.interface import Load
from spacenet.emulation.measure.blame import CpuVerdict
from spacenet.emulation.measure.load import LoadLog, Shortage
from spacenet.emulation.measure.spool import SpoolFile
from spacenet.report.page.verdict import cautions
from spacenet.results.measured import Probes

HOP = (0, 1)
LIGHT_TRAFFIC = {"packets": 1000, "mbps": 1, "rate_mbps": 100, "queue_ms": 0, "dropped_queue": 0, "marked": 0}


def second(behind_s=0, stolen_s=(0, 0), softirq_s=(0, 0), drops=0, has_data=True, **counts):
    """Return what the counters gain in a second. `counts` are cells of a link's row in traffic.csv."""
    return behind_s, stolen_s, softirq_s, drops, [LIGHT_TRAFFIC | counts] * has_data


def load_log(seconds, has_relay=True):
    log = LoadLog(SpoolFile())
    total_behind_s = total_stolen_s = total_softirq_s = 0
    for time_s, (behind_s, stolen_s, softirq_s, drops, rows) in enumerate([second(has_data=False), *seconds]):
        total_behind_s += behind_s
        total_stolen_s = tuple(np.add(total_stolen_s, stolen_s))
        total_softirq_s = tuple(np.add(total_softirq_s, softirq_s))
        log.add(time_s, Load(time_s, total_softirq_s, total_behind_s if has_relay else None, total_stolen_s))
        log.add_traffic(time_s, rows)
        if drops:
            log.add_drops(time_s, HOP, drops)
    return log


def warnings_of(log, excess_ms=(), flows=1, transfers=()):
    """Return the run's warnings, after checking that its flag and its events agree with them.

    Each flow's probes are spread over ten seconds, and are slower than predicted by `excess_ms`.
    """
    verdict = CpuVerdict(log)
    count = len(excess_ms)
    probes = Probes(np.linspace(0.1, 9.5, count), 56 + np.array(excess_ms), *np.tile([[56], [0]], count))
    for flow in range(flows):
        verdict.add_probes(f"from a to b{flow}", probes, np.zeros(count, bool))
    for name, shortage in transfers:
        verdict.add_transfer(name, shortage)
    summary, events = {"emulation": {}, "warnings": []}, []
    verdict.add_to(summary, SimpleNamespace(add_event=events.append))
    blames = [warning for warning in summary["warnings"] if "CPU" in warning]
    assert summary["emulation"]["cpu_limited"] == len(blames) == len(events)
    assert all(event["detail"] in blame for event, blame in zip(events, blames, strict=True))
    return summary["warnings"]


def test_the_emulators_drops_limit_a_run_that_measures_nothing_itself():
    assert warnings_of(load_log([second(), second(), second(drops=5406, packets=10**6)])) == [
        "This machine's CPU, not a link, limited this run, first at 2 s: the emulator dropped 5,406 packets; "
        "send less, cap the links with emulation.max_rate_mbps, or use a faster or quieter machine."
    ]


@pytest.mark.parametrize(
    ("drops", "packets", "is_limited"),
    [(1, 1000, True), (9, 10**6, False), (11, 10**6, True), (99, 10**9, False), (100, 10**9, True)],
)
def test_only_a_handful_of_drops_among_very_many_packets_is_let_pass(drops, packets, is_limited):
    assert bool(load_log([second(drops=drops, packets=packets)]).shortage()) == is_limited


def test_a_transfer_is_limited_only_by_drops_on_its_path_and_in_its_time():
    log = load_log([second(), second(drops=7), second()])
    assert log.shortage(1.2, 3, {HOP}) == Shortage(1.2, "the emulator dropped 7 packets")
    assert log.shortage(1.2, 3, {(5, 6)}) is None
    assert log.shortage(0, 1, {HOP}) is None
    assert log.shortage(2, 3, {HOP}) is None


@pytest.mark.parametrize(
    ("seconds", "is_limited"),
    [
        ([], False),
        ([second(0.12)] * 3, True),
        ([second(0.08)] * 30, False),
        ([second(softirq_s=(1, 1))] * 3, False),
        ([second(stolen_s=(0.5, 0.5))] * 3, False),
        ([second(0.9, has_data=False)] * 5 + [second()], False),
        ([second(has_data=False)] * 20 + [second(0.3)], True),
        ([second()] * 500 + [second(0.6)] * 2 + [second()] * 500, True),
        ([second()] * 500 + [second(0.6)] + [second()] * 500, False),
    ],
    ids=[
        "no sample",
        "behind",
        "seldom behind",
        "busy but on time",
        "stolen time that did no harm",
        "behind with no data",
        "a short transfer in an idle run",
        "an overload in a long run",
        "one brief stall in a long run",
    ],
)
def test_the_relay_is_the_limit_if_it_is_behind_for_a_tenth_of_the_time_with_data(seconds, is_limited):
    assert bool(warnings_of(load_log(seconds))) == is_limited


def test_a_stall_that_is_counted_when_it_ends_also_limits_the_transfer_in_which_it_began():
    log = load_log([second(), second(), *[second(has_data=False)] * 2, second(3.5)])
    assert log.shortage(0, 2) == Shortage(1.5, "the relay was behind for 3.5 s")


@pytest.mark.parametrize(
    ("seconds", "is_named"),
    [
        ([second(0.3, (0.25, 0))], True),
        ([second(0.05, (0.05, 0), drops=9)], True),
        ([second(0.3)], False),
        ([second(0.9, (0.2, 0.2))], False),
        ([second(0.3, (0.1, 0.1))], False),
        ([second(0.004, (0.01, 0.01), drops=9)], False),
        ([second(0, (0.5, 0), drops=9)], False),
        ([second(0.4), second(0, (0.9, 0))], False),
    ],
    ids=["stalls", "drops", "none", "too little", "two cores", "one tick", "no stall", "at another time"],
)
def test_the_hypervisor_is_named_only_if_stolen_time_accounts_for_the_harm(seconds, is_named):
    (warning,) = warnings_of(load_log(seconds))
    assert ("hypervisor" in warning) == is_named


@pytest.mark.parametrize("has_relay", [True, False])
@pytest.mark.parametrize("counts", [{"queue_ms": 40}, {"dropped_queue": 3}, {"marked": 3}, {"mbps": 60}])
def test_delay_that_the_link_counters_explain_is_never_the_machines(counts, has_relay):
    log = load_log([second(0.09, (0.7, 0), **counts)] * 10, has_relay)
    assert warnings_of(log, [40] * 50) == []


def test_slow_probes_on_empty_links_are_blamed_on_stalls_that_are_long_enough():
    excess_ms = [0.1] * 45 + [8] * 5
    (warning,) = warnings_of(load_log([second(0.07)] * 10), excess_ms, flows=3)
    assert "b0 (and 2 other measurements): 5 probes were slow while the relay was behind for 700" in warning
    assert warnings_of(load_log([second(0.02)] * 10), excess_ms) == []


def test_round_trips_far_off_the_plan_for_no_known_cause_get_one_warning():
    log = load_log([second(0.004, (0.01, 0.01))] * 10)
    (warning,) = warnings_of(log, [3] * 50, flows=3)
    assert "(and 2 other flows) are a median of 3.0 ms over the plan" in warning
    assert "hypervisor" not in warning
    assert warnings_of(log, [0.3] * 50) == warnings_of(log, [np.nan] * 50) == []


def test_under_netem_a_core_that_only_moves_packets_is_the_limit():
    (warning,) = warnings_of(load_log([second(softirq_s=(0.2, 0.98))] * 2, has_relay=False))
    assert "a core did nothing but move packets for 1.9 s" in warning
    assert warnings_of(load_log([second(softirq_s=(0.7, 0.7))] * 2, has_relay=False)) == []


def test_under_netem_stolen_time_counts_only_against_a_harm_of_its_size():
    log = load_log([second(stolen_s=(0.15, 0.15))] * 10, has_relay=False)
    assert warnings_of(log, [0.1] * 50) == []
    (warning,) = warnings_of(log, [0.1] * 40 + [8] * 10)
    assert "hypervisor" in warning
    assert log.stalls_behind("it fell short", 0.2, np.arange(10.0)).is_hypervisors
    assert log.stalls_behind("it fell short", 0.5, np.arange(10.0)) is None


def test_a_limited_transfer_limits_the_run_which_still_warns_once():
    transfers = [("late", Shortage(5, "b")), ("sound", None), ("early", Shortage(1, "a"))]
    (warning,) = warnings_of(load_log([second()]), transfers=transfers)
    assert "limited early (and 1 other measurement): a; " in warning
    (warning,) = warnings_of(load_log([second(0.5, drops=2)] * 10), [30] * 50, 5, transfers)
    assert "the emulator dropped 20 packets and the relay was behind for 5.0 s" in warning


def test_the_report_page_shows_the_warning_before_the_others():
    (warning,) = warnings_of(load_log([second(drops=500)]))
    summary = {"complete": True, "flows": [], "max_rate_mbps": 10, "warnings": ["a", "b", warning, "c"]}
    assert cautions(SimpleNamespace(summary=summary))[0] == warning
