"""Tests `spacenet report --against`, which compares a recording with a run."""

import json

import numpy as np
import pytest
from playwright.sync_api import expect

from spacenet.errors import InputError
from spacenet.report.against import Overlay
from spacenet.report.figures.against import overlay_figures
from spacenet.report.inputs import open_inputs
from tests.report.runs import FLOW, MARKUP, SCENARIO, append_rows, flow_rows, make_plan, run_here

START_S = 1_718_007_780  # The run starts at this Unix time, which is a whole minute.


def slotted(since_s, low_ms, shift_ms, spike_ms):
    """Return round trips that alternate between two levels, with a spike at each Starlink slot boundary."""
    return low_ms + shift_ms * ((since_s - 12) // 15 % 2) + spike_ms * ((since_s - 12) % 15 < 0.1)


def write_trace(folder, times_s, values, column="rtt_ms", name="<i>dish.csv"):
    append_rows(folder / name, [("time", column), *zip(times_s, values, strict=True)])
    return folder / name


@pytest.fixture
def probed(plan_copy):
    since_s = np.arange(0.01, 300, 0.05)
    rows = [
        (at_s, *FLOW, rtt_ms, 20) for at_s, rtt_ms in zip(since_s, slotted(since_s, 20, 4, 60), strict=True)
    ]
    rows[1000] = (*rows[1000][:3], "", 20)
    append_rows(
        plan_copy / "ping.csv", [("time_s", "source", "destination", "rtt_ms", "predicted_rtt_ms"), *rows]
    )
    return plan_copy


def dated_trace(folder, later_s, length_s=300):
    since_s = np.arange(0.01, length_s, 0.05) + later_s
    return write_trace(folder, START_S + since_s, slotted(since_s, 23, 10, 100))


@pytest.mark.parametrize("later_s", [0, 86_400 + 7, -1e6 - 3])
def test_the_errors_are_the_same_whenever_the_trace_was_made(probed, later_s):
    overlay = Overlay(open_inputs(probed), dated_trace(probed, later_s))
    figures = overlay.record["rtt_ms"]
    assert (figures["run_from"], figures["trace"]["loss_percent"]) == ("emulated", None)
    assert [figures["error"][key] for key in ("shift", "spike", "p5", "p95")] == [-6, -40, -3, -9]
    # The two are 3 ms apart for half of the time and 9 ms for the rest, plus 40 ms for 1/150 of the time.
    assert figures["error"]["w1"] == pytest.approx(6 + 40 / 150, abs=0.3)
    assert figures["run"]["loss_percent"] == pytest.approx(100 / figures["run"]["samples"], abs=1e-3)
    meanwhile = overlay.quantities[0].meanwhile
    assert len(meanwhile) > 5500
    assert ((meanwhile.time_s[meanwhile.value > 100] - 12) % 15 < 0.1).all()


def test_a_longer_trace_has_figures_for_the_run_s_own_time_too(probed):
    times_s = np.arange(-600, 300)
    trace = write_trace(probed, START_S + times_s, np.where(times_s < 0, 90, 30))
    figures = Overlay(open_inputs(probed), trace).record["rtt_ms"]
    assert (figures["trace"]["median"], figures["trace_meanwhile"]["median"]) == (90, 30)


def test_a_plan_meets_its_own_delays_and_rates(plan_copy):
    planned = flow_rows(plan_copy)
    times_s = [row["time_s"] for row in planned]
    slower = write_trace(plan_copy, times_s, [2 * float(row["one_way_ms"]) + 5 for row in planned])
    figures = Overlay(open_inputs(plan_copy), slower).record["rtt_ms"]
    assert (figures["run_from"], figures["error"]["w1"], figures["error"]["shift"]) == ("planned", 5, None)
    rates = write_trace(plan_copy, times_s, [row["bottleneck_mbps"] for row in planned], "up_mbps", "up.csv")
    assert Overlay(open_inputs(plan_copy), rates).record["up_mbps"]["error"]["w1"] < 0.002


def test_a_terminals_plan_meets_its_own_expected_probes(tmp_path):
    stations = {**SCENARIO["stations"], MARKUP: {**SCENARIO["stations"][MARKUP], "role": "terminal"}}
    folder = make_plan(tmp_path / "run", SCENARIO, stations=stations, flows=[FLOW], access="starlink")
    figures = Overlay(open_inputs(folder), folder / "expected.csv").record["rtt_ms"]
    assert (figures["run_from"], figures["run"]["samples"], figures["error"]["w1"]) == ("expected", 1500, 0)


def test_mahimahi_meets_iperf_in_its_direction(measured):
    (measured / "lte.up").write_text("".join(f"{ms}\n" for ms in range(1, 3001)))
    figures = Overlay(open_inputs(measured), measured / "lte.up").record["up_mbps"]
    assert (figures["run_from"], figures["error"]["median"]) == ("iperf3", 400 - 12.032)


def test_too_short_a_trace_is_refused_before_anything_is_written(plan_copy):
    with pytest.raises(InputError, match="too few replies to compare with a run: 15, of 20"):
        run_here("report", plan_copy, "--against", write_trace(plan_copy, range(15), [20] * 15))
    assert not (plan_copy / "report.html").exists()


@pytest.mark.slow
def test_the_page_and_the_figures_show_both(probed, visit):
    trace = dated_trace(probed, 0)
    assert "W1 distance" in run_here("report", probed, "--against", trace).stdout
    record = json.loads((probed / "against.json").read_text())
    page = visit((probed / "report.html").as_uri())
    expect(page.locator("#against h2")).to_contain_text("against <i>dish.csv")
    expect(page.locator("#against tr").last).to_contain_text(f"{record['rtt_ms']['error']['w1']:.2f}")
    drawn = page.evaluate("timeCharts.at(-1).series.map(({points}) => Math.max(...points[1]))")
    assert (drawn, page.locator("#against canvas").count()) == ([133, 84], 2)
    figures = dict(overlay_figures(Overlay(open_inputs(probed), trace), 300))
    curves = figures["against-round-trip-distribution"].axes[0].lines
    assert [(line.get_xdata()[0], line.get_xdata()[-1]) for line in curves] == [(23, 133), (20, 84)]
