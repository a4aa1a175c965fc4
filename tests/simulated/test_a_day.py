"""A day of emulation on the fake clock: the run stays right, and nothing in it grows with its length."""

import os
import threading

import numpy as np
import pytest

from spacenet.emulation.routing.link_state import LinkStateRouter
from tests.simulated.rig import reachable_bytes, simulate
from tests.support import events_of, rows

HOUR_S = 3600
DAY_S = 24 * HOUR_S
STEP_S = 180
TICK_S = 30
MOST_GROWTH_BYTES = 10_000
"""This allows for dictionaries that change size. At 40 bytes each, the probes would add 160 kB."""

HOOKED_DAEMON = """
class Hooked:
    command = "sleep infinity"

    def link_changed(self, node, link):
        if link.state == "gone":
            return f"no interface {link.device}"
        return f"interface {link.device}\\nip ospf cost {100 if link.state == 'up' else 60000}"
"""


def a_day(routing):
    """Return a scenario whose satellites keep meeting new neighbours, as the links are planned afresh."""
    shell = {"satellites": 48, "planes": 6, "altitude_km": 4000, "inclination_deg": 55}
    return {
        "constellation": {"shells": [shell]},
        "stations": {"west": {"lat": 10, "lon": 0}, "east": {"lat": -10, "lon": 120}},
        "flows": [["west", "east"], ["east", "west"]],
        "topology": {"algorithm": "greedy", "horizon": "0s", "interval": "30min", "max_range_km": 15_000},
        "ground": {"min_elevation_deg": 5},
        "step": STEP_S,
        "duration": DAY_S,
        "emulation": {"nodes": "all", "routing": routing},
        "measure": {"ping": {"interval": TICK_S}, "iperf": None},
    }


def growth_over_the_day(run):
    """Return how the bytes, threads and open files grew from early in the day to late.

    Each side is the mean of several samples, because the caches of the steps ahead vary in size.
    """
    # The controller lets go of these events as it logs them, which must not hide growth elsewhere.
    replans = list(run.session.control._controller._replans_to_log)

    def usage_at(hour):
        assert run.net.wait(hour * HOUR_S - STEP_S - TICK_S), run.session.clock.error
        return reachable_bytes((run.session, replans)), threading.active_count(), len(os.listdir("/dev/fd"))

    early = np.mean([usage_at(hour) for hour in (3, 4, 5, 6)], axis=0)
    late = np.mean([usage_at(hour) for hour in (20, 21, 22, 23)], axis=0)
    return late - early


@pytest.mark.slow
@pytest.mark.parametrize("routing", ["ospf", "static", "hooked.py:Hooked"])
def test_nothing_grows_and_every_step_and_probe_is_accounted_for(routing, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hooked.py").write_text(HOOKED_DAEMON)
    with simulate(a_day(routing), tmp_path / "run", TICK_S) as run:
        more_bytes, more_threads, more_files = growth_over_the_day(run)
        run.net.wait()
    assert more_bytes < MOST_GROWTH_BYTES
    assert more_threads <= 0
    assert more_files <= 0

    dataplane = run.machine.dataplane()
    assert dataplane.links_made > 10 * len(dataplane.links), "the links hardly changed, so nothing could leak"
    assert len(events_of(run.net.folder, "handover")) > 50
    summary = run.net.summary
    assert summary["complete"]
    assert (summary["emulation"]["steps_done"], summary["emulation"]["late_steps"]) == (DAY_S // STEP_S, 0)
    probes = rows(run.net.folder / "ping.csv")
    assert len(probes) == 2 * DAY_S // TICK_S
    answered = [probe for probe in probes if probe["rtt_ms"]]
    if routing == "hooked.py:Hooked":
        # This daemon counts hops. Each of its commands takes a whole tick, so its handovers lose probes.
        assert len(answered) > len(probes) / 2
    else:
        assert answered == probes
        # A probe that leaves at the very moment of a step may meet the state before the step.
        between_steps = [probe for probe in probes if float(probe["time_s"]) % STEP_S]
        errors_ms = [float(probe["rtt_ms"]) - float(probe["predicted_rtt_ms"]) for probe in between_steps]
        assert max(map(abs, errors_ms)) < 0.01


@pytest.mark.slow
def test_the_measure_of_growth_sees_a_router_that_keeps_old_interfaces(tmp_path, monkeypatch):
    monkeypatch.setattr(LinkStateRouter, "_forget_removed_links", lambda router, network: None)
    with simulate(a_day("ospf"), tmp_path, TICK_S) as run:
        more_bytes, _, _ = growth_over_the_day(run)
    assert more_bytes > MOST_GROWTH_BYTES
