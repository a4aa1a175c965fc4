"""Tests how the readers, the verdict, the page and the figures show load, queues, drops and transfers."""

import json
import math

import numpy as np
import pytest
from playwright.sync_api import expect
from scipy.stats import binom

import spacenet
from spacenet.report.agreement import is_loss_as_predicted
from spacenet.report.figures.writing import draw_figures
from spacenet.report.inputs import open_inputs
from spacenet.report.load import bottleneck_queues, total_drops, transfer_outcomes
from spacenet.report.page import result_data
from spacenet.report.page.verdict import cards
from spacenet.report.words import event_text
from spacenet.results.measured import Probes
from spacenet.results.reading import Run
from spacenet.results.tables import COLUMNS
from tests.report.runs import (
    ACCENTS,
    FLOW,
    FORMULA,
    MARKUP,
    SCENARIO,
    add_measurements,
    append_rows,
    edit_summary,
    flow_rows,
    make_plan,
    route_of,
    run_here,
    write_report,
)
from tests.report.test_figures import line
from tests.report.test_page import FRAME, PIXEL, card, point_at, readouts, slide_to
from tests.report.test_serve import serving
from tests.support import rows, summary_of


def cells(page, table):
    return [row.split("\t") for row in page.locator(f"#{table} tbody tr").all_inner_texts()]


def queue_row(time_s, sender, receiver, queue_ms):
    return time_s, sender, receiver, 50, queue_ms, 0, 100, 1, 0, 0, 0, 0, 0


def test_read_run_gives_each_table_by_column(loaded):
    with (loaded / "traffic.csv").open("a") as file:
        file.write("23,1,2,9")
    results = spacenet.read_run(str(loaded))
    traffic, iperf = results.table("traffic"), results.table("iperf")
    assert tuple(traffic) == COLUMNS["traffic.csv"]
    assert (traffic["time_s"][-1], traffic["from"][-1], traffic["dropped_down"][-1]) == (22, FORMULA, 4)
    assert (sum(traffic["dropped"]), sum(traffic["dropped_emulator"])) == (26, 7)
    assert iperf["jitter_ms"] == pytest.approx([math.nan] * 4 + [1.5, 2.5], nan_ok=True)
    assert np.isnan(results.table("ping")["predicted_loss"]).tolist() == [True] * 60, "an older table"
    assert results.summary == summary_of(loaded)
    assert {"time_s": 20, "kind": "late-step", "late_ms": 80.0} in results.events()
    with pytest.raises(spacenet.InputError, match="traffic"):
        results.table("trafic")


def test_a_plan_has_empty_tables(planned):
    assert spacenet.read_run(planned).table("traffic") == {name: [] for name in COLUMNS["traffic.csv"]}


def test_a_node_that_the_run_lacks_is_named(loaded):
    append_rows(loaded / "traffic.csv", [queue_row(30, 1, 999, 0)])
    with pytest.raises(spacenet.InputError, match=r"traffic.csv, line \d+: '999' is not part of this run"):
        write_report(loaded)


def test_a_station_called_like_a_satellite_keeps_its_own_traffic(tmp_path):
    stations = {"7": {"lat": 0, "lon": 0}, "b": {"lat": 40, "lon": 90}}
    folder = make_plan(tmp_path / "run", SCENARIO, stations=stations, flows=None, events=[], duration=5)
    overhead = next(row["satellite"] for row in rows(folder / "ground.csv") if row["station"] == "7")
    neighbour = next(row["b"] for row in rows(folder / "isls.csv") if row["a"] == "7")
    new_rows = [COLUMNS["traffic.csv"], queue_row(1, 7, overhead, 0), queue_row(1, 7, neighbour, 0)]
    append_rows(folder / "traffic.csv", new_rows)
    assert Run(folder).traffic.sender.tolist() == [240, 6]


def test_the_bottleneck_is_sought_on_the_path_of_the_second_that_has_just_ended(measured):
    step = next(
        step for step in range(1, 60) if route_of(measured, step)[1] != route_of(measured, step - 1)[1]
    )
    old, new = (route_of(measured, index)[:2] for index in (step - 1, step))
    traffic = [queue_row(5 * step, *old, 11), queue_row(5 * step, *new, 99)]
    traffic += [queue_row(5 * step + 1, *old, 99), queue_row(5 * step + 1, *new, 12)]
    traffic += [queue_row(5 * step + 1, *new[::-1], 13)]
    append_rows(measured / "traffic.csv", [COLUMNS["traffic.csv"], *traffic])
    run = Run(measured)
    forward, back = bottleneck_queues(run, FLOW, run.paths([FLOW])[FLOW])
    assert (forward.queue_ms.tolist(), back.queue_ms.tolist()) == ([11, 12], [13])


def test_a_resumed_reading_equals_a_fresh_one(loaded):
    earlier = Run(loaded)
    rows_before = len(earlier.traffic)
    append_rows(loaded / "traffic.csv", [queue_row(30, 1, 2, 8), queue_row(31, 2, 1, 9)])
    resumed = Run(loaded)
    resumed.resume(earlier)
    assert len(resumed.traffic) == rows_before + 2
    np.testing.assert_equal(vars(resumed.traffic), vars(Run(loaded).traffic))


def probes(lost, loss_probabilities):
    rtt_ms = np.where(np.arange(len(loss_probabilities)) < lost, np.nan, 50.0)
    return Probes(
        np.arange(len(loss_probabilities)),
        rtt_ms,
        np.full(len(loss_probabilities), 50.0),
        np.array(loss_probabilities, float),
    )


def test_losses_are_as_predicted_within_the_binomial_s_range():
    least, most = binom.interval(0.999, 200, 0.185)
    accepted = [lost for lost in range(201) if is_loss_as_predicted(probes(lost, [0.185] * 200))]
    assert accepted == list(range(int(least), int(most) + 1))
    assert is_loss_as_predicted(probes(0, [0.001] * 200))
    assert not is_loss_as_predicted(probes(1, [0] + [0.001] * 200)), "that probe ran no risk"
    assert [is_loss_as_predicted(probes(lost, [math.nan] * 9)) for lost in (0, 1)] == [True, False]


@pytest.mark.parametrize(("probability", "alarming"), [(0.1, False), (0.005, True)])
def test_the_verdict_expects_the_scenario_s_own_loss(measured, probability, alarming):
    ping_rows = [[*row.values(), probability] for row in rows(measured / "ping.csv")]
    (measured / "ping.csv").unlink()
    append_rows(measured / "ping.csv", [COLUMNS["ping.csv"], *ping_rows, (299, *FLOW, "", "", 1)])
    (lost,) = [entry for entry in cards(Run(measured)) if entry.key == "lost"]
    assert (lost.value, lost.alarming) == ("7", alarming)
    assert lost.detail == f"6 with a path planned; {60 * probability:.1f} expected"


def test_a_live_run_s_drops_and_transfers_come_from_its_rows(loaded, planned):
    emulation = {"ended": None, "drops": dict.fromkeys(["queue", "emulator"], 0)}
    edit_summary(loaded, complete=False, flows=summary_of(planned)["flows"], emulation=emulation)
    run = Run(loaded)
    assert total_drops(run) == {"queue": 20, "random": 2, "down": 4, "emulator": 7}
    assert [
        (outcome.status, outcome.seconds, outcome.mbps, outcome.retransmits)
        for outcome in transfer_outcomes(run)
    ] == [
        ("unfinished", 4, 60, 6),
        ("not-started", 0, None, None),
    ]


def test_a_live_transfer_that_outlasts_the_run_is_never_complete(tmp_path):
    folder = make_plan(tmp_path / "run", SCENARIO, duration=12, events=[], flows=[FLOW])
    edit_summary(folder, complete=False)
    seconds = [(time_s, *FLOW, 1, 1, "", "", 0) for time_s in (10, 11)]
    append_rows(folder / "iperf.csv", [COLUMNS["iperf.csv"], *seconds])
    assert [(outcome.status, outcome.planned_s) for outcome in transfer_outcomes(Run(folder))] == [
        ("unfinished", 10)
    ]


def test_a_transfer_that_starts_late_keeps_its_rows(loaded):
    append_rows(
        loaded / "iperf.csv", [(27.5, *FLOW[::-1], 0.028, 0.03, 0, 1, ""), (30, *FLOW, 1, 1, 0, 1, "")]
    )
    assert [outcome.seconds for outcome in transfer_outcomes(Run(loaded))] == [4, 3, 1]


def test_an_older_folder_s_transfer_with_no_rows_is_no_measured_zero(loaded):
    flows = summary_of(loaded)["flows"]
    for entry in flows[0]["iperf"]:
        del entry["status"], entry["planned_s"]
        entry["mbps"] = entry["mbps"] or 0.0
    edit_summary(loaded, flows=flows)
    outcomes = [(outcome.status, outcome.mbps) for outcome in transfer_outcomes(Run(loaded))]
    assert outcomes == [("complete", 60), ("cut-short", 0.028), ("not-run", None)]


@pytest.mark.slow
def test_the_page_counts_drops_by_cause_and_tells_how_transfers_went(visit, loaded):
    page, route = visit(write_report(loaded)), route_of(loaded, 2)
    assert card(page, "drops") == "Emulator's own drops 7 packets and 37 by the network"
    assert card(page, "throughput").endswith("1 of 3 not run; 1 of 3 cut short")
    assert "3 skipped" in card(page, "late-steps")
    assert page.locator("#network-drops dd").all_inner_texts() == ["20", "2", "4", "11"]
    assert page.inner_text("#emulator-drops.alarming dd") == "7"
    assert cells(page, "link-table")[:2] == [
        [f"SAT-{route[1]} → SAT-{route[2]}", "95", "40.0", "20", "–", "–", "–"],
        [f"{MARKUP} → SAT-{route[1]}", "60", "0.1", "–", "–", "–", "7"],
    ]
    assert [row[1:] for row in cells(page, "transfer-table")] == [
        ["10 s", "TCP bbr", "complete", "60.0", "–", "–", "–", "6"],
        ["20 s", "UDP", "cut short: 2 of 4 s", "0.028", "–", "2 of 8 (25.0%)", "2.00", "–"],
        ["30 s", "UDP", "not run", "–", "–", "–", "–", "–"],
    ]
    assert "<b>no route</b>" in page.inner_text("#transfers")


@pytest.mark.slow
def test_the_charts_follow_the_queue_the_drops_and_the_transfers(visit, loaded):
    page, route = visit(write_report(loaded)), route_of(loaded, 2)
    slide_to(page, 2)
    assert readouts(page, "queue") == ["50", "0.0", "10.0"]
    assert page.inner_text("#chart-queue h3") == f"Queue ms, at {route[1]} › {route[2]}"
    assert (readouts(page, "drops"), readouts(page, "own-drops")) == (["5", "0", "0"], ["0"])
    assert readouts(page, "throughput")[1:] == ["100.0", "60.0", "–"]
    page.evaluate("state.timeS = 13.5, announce('time')")
    assert (readouts(page, "queue")[2], readouts(page, "own-drops")) == ("40.0", ["7"])
    assert page.evaluate("[...data.results.flows[0].forward.retransmits.value]") == [0, 1, 2, 3]
    slide_to(page, 4)
    assert (readouts(page, "datagrams"), readouts(page, "jitter")) == (["1"], ["1.50"])
    assert (readouts(page, "throughput")[-1], readouts(page, "queue")[1:]) == ("0.028", ["3.0", "–"])
    assert page.inner_text("#chart-queue h3").startswith(f"Queue ms, at {ACCENTS} › ")


@pytest.mark.slow
@pytest.mark.parametrize("theme", ["light", "dark"])
def test_links_are_coloured_by_load_in_order_of_lightness(visit, loaded, theme):
    page = visit(write_report(loaded), color_scheme=theme)
    a, b, c = (int(number) - 1 for number in route_of(loaded, 2)[1:4])
    shades = [list(bytes.fromhex(page.evaluate(f"colour('load-{n}')")[1:])) for n in range(4)]
    greys = np.array(shades) @ [0.2126, 0.7152, 0.0722]
    assert (np.diff(greys) * (1 if theme == "dark" else -1) > 30).all(), "told apart with no colour at all"

    def shade_between(*ends):
        places = page.evaluate("(nodes) => nodes.map((node) => scene.places[node])", list(ends))
        return page.evaluate(PIXEL, np.floor(np.mean(places, axis=0))[:2].tolist())[:3]

    slide_to(page, 2)
    assert (shade_between(a, b), shade_between(b, c)) == (shades[3], shades[2])
    assert page.inner_text("#load-key").split() == ["Load", "1–25%", "25–50%", "50–90%", "≥90%"]
    assert point_at(page, a, b).endswith(
        f"SAT-{a + 1} → SAT-{b + 1}: 95.0 Mbit/s (95%) · queue 10.0 ms · 5 dropped"
    )
    for step in (0, 3):
        slide_to(page, step)
        assert page.evaluate("scene.loaded.flat()") == []


@pytest.mark.slow
def test_an_older_folder_shows_nothing_of_load(visit, measured):
    page = visit(write_report(measured))
    for selector in ("#drops", "#loss-charts", "#load-key", "#card-drops", "#chart-queue"):
        expect(page.locator(selector)).to_be_hidden()


@pytest.mark.slow
def test_a_thinned_page_keeps_each_link_s_peak_and_every_drop(visit, loaded, monkeypatch):
    monkeypatch.setattr(result_data, "MOST_LINK_SECONDS", len(route_of(loaded, 2)) + 2)
    monkeypatch.setattr(result_data, "MOST_QUEUE_SECONDS", 4)
    page = visit(write_report(loaded), viewport={"width": 360, "height": 740})
    assert "busiest second of every 8 s" in page.inner_text("#thinned")
    assert "longest queue of each" in page.inner_text("#thinned")
    slide_to(page, 2)
    assert page.evaluate("Math.max(...scene.busy.map(({ load }) => load))") == pytest.approx(0.95)
    assert page.evaluate("Math.max(...data.results.flows[0].queues.forward.value)") == 40
    assert sum(page.evaluate("[...data.results.traffic.drops.queue]")) == 20
    assert page.evaluate("document.documentElement.scrollWidth") == 360


@pytest.mark.slow
def test_a_followed_run_shows_its_newest_load(visit, plan_copy):
    route = route_of(add_measurements(plan_copy, steps=3), 4)
    with serving(plan_copy) as server:
        page = visit(server.url)
        expect(page.locator("#drops")).to_be_hidden()
        append_rows(plan_copy / "traffic.csv", [COLUMNS["traffic.csv"], queue_row(24, *route[1:3], 33)])
        expect(page.locator("#link-table")).to_contain_text("33.0", timeout=20_000)
        page.evaluate(FRAME)
        assert page.evaluate("scene.loaded[2]") == [int(number) - 1 for number in route[1:3]]
        assert readouts(page, "queue")[-1] == "33.0"
        page.goto("about:blank")


def test_figures_show_the_same(loaded):
    figures = dict(draw_figures(open_inputs(loaded, at="13.5s")))
    assert line(figures["queue"], "Forward").get_xydata().tolist()[1:] == [
        [11 + second, 10 + 10 * second] for second in range(4)
    ]
    assert line(figures["queue"], "Buffer").get_ydata() == pytest.approx(50, abs=0.01)
    assert line(figures["retransmissions"], "Forward").get_ydata().tolist() == [0, 1, 2, 3]
    assert line(figures["jitter"], "Reverse").get_ydata().tolist() == [1.5, 2.5]
    assert line(figures["datagrams-lost"], "Reverse").get_ydata().tolist() == [1, 1]
    drops = {patch.get_label(): patch.get_data().values.sum() for patch in figures["drops"].axes[0].patches}
    assert list(drops.values()) == [20, 2, 4, 7]
    assert "emulator's own" in list(drops)[-1]
    links = [
        np.isnan(line(figures["map"], f"Load {share}").get_xdata()).sum() for share in ("50–90%", "≥90%")
    ]
    assert links == [len(route_of(loaded, 2)) - 2, 1]


@pytest.mark.slow
@pytest.mark.parametrize("flow", [(ACCENTS, "SAT-100"), ("100", ACCENTS), ("100", "7")], ids="-".join)
def test_a_flow_may_end_in_orbit(visit, tmp_path, flow):
    folder = make_plan(tmp_path / "run", SCENARIO, flows=[flow], events=[], duration=10)
    satellites = flow_rows(folder, flow)[0]["path"].split()
    route = [ACCENTS] * (flow[0] == ACCENTS) + satellites + [ACCENTS] * (flow[1] == ACCENTS)
    names = [name if name == ACCENTS else f"SAT-{name}" for name in route]
    traffic = [queue_row(1, *route[:2], 21), queue_row(2, *route[-2:], 22)]
    append_rows(folder / "traffic.csv", [COLUMNS["traffic.csv"], *traffic])
    page = visit(write_report(folder))
    assert page.text_content("#path").split(" › ") == [names[0], *route[1:-1], names[-1]]
    figures = dict(draw_figures(open_inputs(folder)))
    assert line(figures["queue"], "Forward").get_ydata().tolist() == [21, 22]
    packets = {
        packet["id"]: packet for packet in json.loads(run_here("export", folder, "--format", "czml").stdout)
    }
    references = packets["path/0/0"]["polyline"]["positions"]["references"]
    assert [packets[text.removesuffix("#position")]["name"] for text in references] == names
    assert "end in orbit" in run_here("export", folder, "--format", "hypatia").stderr
    run_here("export", folder, "--format", "containerlab")
    assert all((folder / f"containerlab/nodes/sat-{number}").is_dir() for number in satellites)


def test_skipped_steps_and_longer_paths_are_told_in_words():
    late = {"kind": "late-step", "late_ms": 31.0}
    assert event_text({**late, "skipped": True}) == "A step was 31 ms late, and was skipped"
    longer = {"kind": "longer-path", "source": "a", "destination": "b", "live_ms": 34.8, "best_ms": 30.2}
    assert event_text(longer) == "a → b takes 34.8 ms over the live nodes, 30.2 ms over all"
    assert event_text({**longer, "live_ms": None}).startswith("a → b has no path over the live nodes")
