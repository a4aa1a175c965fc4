"""Tests how the page and the figures show the plan of a scenario that has a terminal."""

import numpy as np
import pytest

from spacenet import api
from spacenet.report.figures import charts
from spacenet.results.reading import Run
from tests.planning.served import SERVED
from tests.report.runs import run_here

FLOW = ("dish", "seattle")


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return Run(api.plan({**SERVED, "duration": 20}, out=tmp_path_factory.mktemp("served") / "run").folder)


@pytest.mark.slow
def test_the_page_shows_the_expected_probes_and_the_path_through_the_gateway(run, visit):
    run_here("report", run.path)
    page = visit((run.path / "report.html").as_uri())
    rtt_ms = run.expected[FLOW][1]
    page.wait_for_function("scene !== null")
    assert page.evaluate("Array.from(data.results.flows[0].expected.value)") == pytest.approx(
        rtt_ms, abs=1e-3
    )
    assert f"{np.median(rtt_ms):.2f}" in page.text_content("body")
    *_, gateway = run.paths([FLOW])[FLOW].paths[0]
    assert run.world.nodes.name(gateway) in page.text_content("#path")
    links, pop = run.links(0), run.world.nodes.station("seattle")
    (delay_ms,) = links.delay_ms[(links.ends == (pop, gateway)).all(axis=1)]
    assert page.evaluate(f"linkFigures(scene.positions, {pop}, {gateway})")["delayMs"] == pytest.approx(
        delay_ms, rel=0.01
    )


def test_the_figure_draws_the_expected_probes_over_the_propagation_delay(run):
    lines = charts.round_trip(run, FLOW, run.paths([FLOW])[FLOW]).axes[0].lines
    (expected,) = [line for line in lines if line.get_label() == "Expected"]
    assert np.array_equal(expected.get_ydata(), run.expected[FLOW][1])
