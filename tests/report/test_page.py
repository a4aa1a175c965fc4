"""Tests the report page in a real browser. A console message or an outside request fails any test."""

import json
import re
import shlex

import numpy as np
import pytest
from playwright.sync_api import expect

from spacenet.report.figures.writing import draw_figures
from spacenet.report.inputs import open_inputs
from spacenet.report.page import result_data, selection
from spacenet.results.reading import Run
from tests.report.runs import (
    ACCENTS,
    FLOW,
    FORMULA,
    MARKUP,
    SCENARIO,
    add_measurements,
    append_rows,
    flow_rows,
    make_plan,
    run_here,
    write_report,
)
from tests.support import events_of, rows, summary_of

pytestmark = pytest.mark.slow

PIXEL = """([x, y]) => {
  const copy = new OffscreenCanvas(1, 1).getContext("2d");
  copy.drawImage(byId("map"), -x, -y);
  return [...copy.getImageData(0, 0, 1, 1).data];
}"""
FRAME = "new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))"


def slide_to(page, step):
    page.locator("#slider").fill(str(step))
    page.evaluate(FRAME)


def shown_path(page):
    return page.text_content("#path").split(" › ")


def readouts(page, chart):
    return page.locator(f"#chart-{chart} output").all_inner_texts()


def card(page, key):
    return " ".join(page.inner_text(f"#card-{key}").split())


def point_at(page, *nodes):
    """Move the mouse to a node, or halfway between two nodes, and return the tooltip's text."""
    x, y, _ = np.mean(
        page.evaluate("(nodes) => nodes.map((node) => scene.places[node])", list(nodes)), axis=0
    )
    box = page.locator("#map").bounding_box()
    page.mouse.move(box["x"] + x, box["y"] + y)
    page.evaluate(FRAME)
    return page.inner_text("#tooltip")


def test_the_slider_moves_path_map_and_charts(visit, planned):
    page, planned_rows = visit(write_report(planned)), flow_rows(planned)
    pictures = set()
    assert len({planned_rows[step]["path"] for step in (0, 30, 59)}) == 3
    for step in (0, 30, 59):
        slide_to(page, step)
        row = planned_rows[step]
        assert shown_path(page) == [MARKUP, *row["path"].split(), ACCENTS]
        assert readouts(page, "round-trip") == [f"{2 * float(row['one_way_ms']):.2f}"]
        assert readouts(page, "throughput") == [f"{float(row['bottleneck_mbps']):,.1f}"]
        assert readouts(page, "hops") == [row["hops"]]
        pictures.add(page.evaluate("byId('map').toDataURL()"))
    assert len(pictures) == 3
    assert page.inner_text("#clock").split() == ["4:55", "of", "5:00", "·", "08:27:55", "UTC"]


def test_play_pause_keys_and_charts_share_one_clock(visit, planned):
    page = visit(write_report(planned))
    page.click("#play")
    page.wait_for_function("state.step >= 1")
    page.click("#play")
    paused = int(page.input_value("#slider"))
    page.evaluate(FRAME)
    assert page.evaluate("state.timeS") == 5 * paused
    page.keyboard.press("ArrowRight")
    assert int(page.input_value("#slider")) == paused + 1
    box = page.locator("#chart-hops .u-over").bounding_box()
    point_of = lambda seconds: (box["x"] + box["width"] * seconds / 300, box["y"] + 10)  # noqa: E731
    page.mouse.click(*point_of(202))
    assert page.input_value("#slider") == "40"
    assert page.locator("#chart-round-trip .playhead").bounding_box()["x"] == pytest.approx(
        point_of(200)[0], abs=2
    )
    page.mouse.move(*point_of(100))
    page.mouse.down()
    page.mouse.move(*point_of(150), steps=3)
    page.mouse.up()
    spans = "timeCharts.map(({ plot }) => [plot.scales.x.min, plot.scales.x.max])"
    assert np.array(page.evaluate(spans)) == pytest.approx(np.tile([100, 150], (3, 1)), abs=2)
    page.mouse.dblclick(*point_of(10))
    assert page.evaluate(spans) == [[0, 300]] * 3


def test_the_verdict_equals_the_run_folder(visit, measured):
    page, summary = visit(write_report(measured)), summary_of(measured)
    assert card(page, "error").startswith("Round trip off the plan 0.25 ms median; 95% within 3.00 ms")
    assert card(page, "lost") == "Probes lost 6 of 60 6 with a path planned"
    assert card(page, "throughput") == "Throughput 80.0 % of plan 400.0 of 500.0 Mbit/s"
    assert card(page, "late-steps").startswith("Late steps 1 of 60")
    assert card(page, "satellites").startswith(f"Live satellites {len(summary['emulation']['live'])} of 240")
    assert card(page, "orbits").startswith("Orbits Synthetic")
    assert page.inner_text("#command") == f"sudo spacenet emulate {measured}/scenario.yaml"
    assert (
        page.evaluate("[...scene.corridor].map((n) => plan.sky.numbers[n])") == summary["emulation"]["live"]
    )
    slide_to(page, 2)
    probe = rows(measured / "ping.csv")[2]
    assert readouts(page, "round-trip") == [
        f"{float(probe[key]):.2f}" for key in ("predicted_rtt_ms", "rtt_ms")
    ]
    assert (readouts(page, "lost"), readouts(page, "throughput")[1:]) == (["0"], ["500.0", "400.0"])
    slide_to(page, 9)
    assert (readouts(page, "lost"), readouts(page, "round-trip")[1]) == (["1"], "–")


def test_a_plan_shows_its_means_and_its_events(visit, planned):
    page = visit(write_report(planned))
    delay_ms = np.mean([float(row["one_way_ms"]) for row in rows(planned / "paths.csv")])
    assert card(page, "round-trip") == f"Planned round trip {2 * delay_ms:.2f} ms mean of 2 flows"
    assert page.inner_text("#mark-legend").split() == ["Handover", "Re-plan", "Fault", "Restored", "Weather"]
    handovers = [event for event in events_of(planned, "handover") if event["station"] in FLOW]
    assert page.inner_text("#events").count("Handover") == len(handovers) > 0
    page.click("#events button:has-text('7 fails')")
    page.evaluate(FRAME)
    assert (page.input_value("#slider"), page.evaluate("scene.failed")) == ("30", [[6]])
    slide_to(page, 40)
    assert page.evaluate("scene.failed") == []


def test_names_stay_text(visit, measured):
    page = visit(write_report(measured))
    assert page.locator("#flow option").all_inner_texts() == [
        f"{MARKUP} → {ACCENTS}",
        f"{FORMULA} → {MARKUP}",
    ]
    assert f"Weather at {ACCENTS}" in page.inner_text("#events")
    assert point_at(page, 240).startswith(f"{MARKUP}\n")
    page.click("#flow-table [data-flow='1']")
    assert shown_path(page) == [FORMULA, *flow_rows(measured, (FORMULA, MARKUP))[0]["path"].split(), MARKUP]
    assert page.locator("b", has_text="A & B").count() == 0


def test_pointing_gives_the_planner_s_figures(visit, planned):
    page, run = visit(write_report(planned)), Run(planned)
    slide_to(page, 13)
    links, path = run.links(13), run.paths([FLOW])[FLOW].paths[13]

    def figures(*ends):
        (row,) = np.flatnonzero((links.ends == sorted(ends)).all(axis=1))
        length_km, delay_ms, rate_mbps = links.length_km[row], links.delay_ms[row], links.rate_mbps[row, 0]
        return f"{length_km:,.0f} km · {delay_ms:.2f} ms · {rate_mbps:,.1f} Mbit/s"

    a, b = path[1:3]
    assert point_at(page, a, b).split("\n") == [f"SAT-{a + 1} ↔ SAT-{b + 1}", "", figures(a, b)]
    assert re.match(rf"SAT-{a + 1}\s+No. {a + 1} · 1,2\d\d km up", point_at(page, a))
    assert f"SAT-{b + 1}: {figures(a, b)}" in point_at(page, a)
    assert figures(path[-1], 241) in point_at(page, 241), "the rate is lowered by the weather"


def test_positions_follow_sgp4_and_links_the_folder(visit, planned):
    page, run = visit(write_report(planned)), Run(planned)
    for step in (0, 13, 24, 35, 59):
        slide_to(page, step)
        position_km = np.reshape(page.evaluate("[...scene.positions]"), (-1, 3))
        assert np.linalg.norm(position_km - run.world.position_km(step), axis=1).max() < 0.005
        assert sorted(np.reshape(page.evaluate("scene.links"), (-1, 2)).tolist()) == sorted(
            run.links(step).ends.tolist()
        )


def test_flat_links_take_the_short_way_round(visit, planned):
    page = visit(write_report(planned))
    page.click("[data-view=flat]")
    page.evaluate(f"camera.longitude = 0, redrawMap({{ viewChanged: true }}), {FRAME}")
    width, links = page.evaluate("""() => {
      const links = [];
      for (let i = 0; i < scene.links.length; i += 2) {
        const [a, b, strokes] = [scene.links[i], scene.links[i + 1], []];
        scene.view.strokes(scene, a, b, (x1, y1, x2) => strokes.push([x1, x2]));
        links.push([scene.places[a][0], scene.places[b][0], strokes]);
      }
      return [scene.view.width, links];
    }""")
    assert sum(abs(a - b) > width / 2 for a, b, _ in links) > 5
    for a, b, strokes in links:
        drawn = np.abs(np.diff(np.clip(strokes, 0, width))).sum()
        assert drawn == pytest.approx(min(abs(a - b), width - abs(a - b)), abs=0.01)


@pytest.mark.parametrize("view", ["globe", "flat"])
def test_land_and_sea_are_in_place_from_every_side(visit, planned, view):
    page = visit(write_report(planned))
    page.click(f"[data-view={view}]")
    land = [(22, 15), (62, 100), (-25, 135), (42, -100), (-10, -55), (-82, 40), (-82, -100), (67, -177.5)]
    sea = [(5, -140), (-40, -80.5), (-35, -125), (35, -40), (-20, 80), (-50, 100), (42, 51), (85, 10)]
    wrong = page.evaluate(
        """([land, sea]) => {
          const wrong = [];
          for (const [north, east] of [...land, ...sea, ...land.map(([n, e]) => [-n, e + 180])]) {
            Object.assign(camera, { latitude: north * RADIANS, longitude: wrapped(east * RADIANS), zoom: 1 });
            backdropStale = true;
            drawMap();
            const copy = new OffscreenCanvas(backdrop.width, backdrop.height).getContext("2d");
            copy.drawImage(backdrop, 0, 0);
            const pixels = copy.getImageData(0, 0, backdrop.width, backdrop.height).data;
            for (const point of [...land, ...sea]) {
              const [x, y, depth] = scene.view.place(...surfaceKm(point[1] * RADIANS, point[0] * RADIANS));
              if (!camera.flat && depth < 3500) continue;
              const red = pixels[4 * (Math.floor(y) * backdrop.width + Math.floor(x))];
              if (red > 225 !== land.includes(point)) wrong.push([north, east, point]);
            }
          }
          return wrong;
        }""",
        [land, sea],
    )
    assert wrong == []


def test_dragging_turns_the_globe(visit, planned):
    page = visit(write_report(planned))
    page.evaluate(FRAME)
    before = page.evaluate("scene.places[240]")
    page.mouse.move(300, 450)
    page.mouse.down()
    page.mouse.move(360, 450, steps=2)
    page.mouse.up()
    page.evaluate(FRAME)
    assert page.evaluate("scene.places[240]")[0] - before[0] > 30


def test_the_page_fits_a_phone_and_follows_the_theme(visit, measured):
    page = visit(write_report(measured), viewport={"width": 360, "height": 740}, color_scheme="dark")
    page.evaluate(FRAME)
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert max(page.evaluate(PIXEL, [120, 200])[:3]) < 128
    page.click("#theme")
    page.evaluate(FRAME)
    assert min(page.evaluate(PIXEL, [120, 200])[:3]) > 128


def test_slow_probes_leave_the_axis_to_the_plan_until_asked_for(visit, measured):
    append_rows(measured / "ping.csv", [(time_s, *FLOW, 900, 100) for time_s in (10, 11, 12, 14.9)])
    page, top = visit(write_report(measured)), "timeCharts[0].plot.scales.y.max"
    assert card(page, "error").endswith("ms, or 3.00 ms without iperf")
    assert (page.inner_text("#scale"), page.evaluate(top) < 300) == ("▲ Show up to 900", True)
    page.click("#scale")
    assert page.evaluate(top) > 900


def test_a_line_is_drawn_wherever_there_is_a_path_and_nowhere_else(visit, tmp_path):
    outages = [{"at": at_s, "fail": ACCENTS, "for": 20} for at_s in range(10, 300, 30)]
    folder = make_plan(tmp_path / "run", SCENARIO, events=outages)
    page = visit(write_report(add_measurements(folder)))
    page.evaluate(FRAME)
    drawn = page.evaluate("""() => [timeCharts[0], timeCharts[3]].map(({ plot }) => {
      const { width, height } = plot.ctx.canvas;
      const copy = new OffscreenCanvas(width, height).getContext("2d");
      copy.drawImage(plot.ctx.canvas, 0, 0);
      const pixels = copy.getImageData(0, 0, width, height).data;
      const isOrange = (i) => pixels[i] > 190 && pixels[i + 2] < 60 && pixels[i + 3] > 150;
      return Array.from({ length: plan.steps }, (_, step) => {
        const x = Math.round(plot.valToPos(5 * step + 2.5, "x", true));
        return Array.from({ length: height }).some((_, y) => isOrange(4 * (y * width + x)));
      });
    })""")
    assert drawn == [[row["status"] == "ok" for row in flow_rows(folder)]] * 2


def test_a_killed_run_gives_a_page(visit, plan_copy):
    page = visit(write_report(add_measurements(plan_copy, steps=20)))
    assert "Incomplete: the results cover 1 min 35.5 s of 5 min" in page.inner_text("#cautions")
    assert card(page, "lost").startswith("Probes lost 2 of 20")
    assert card(page, "late-steps").startswith("Late steps 1 so far")


@pytest.mark.parametrize("has_no_flow", [False, True], ids=["no-path", "no-flow"])
def test_a_run_with_nothing_to_carry_gives_a_page(visit, tmp_path, has_no_flow):
    shells = [{"satellites": 1, "planes": 1, "altitude_km": 500, "inclination_deg": 0}]
    changes = {"stations": {"x": {"lat": 80, "lon": 0}}, "flows": None} if has_no_flow else {}
    folder = make_plan(
        tmp_path / "run", SCENARIO, constellation={"shells": shells}, events=[], duration=1, **changes
    )
    page = visit(write_report(folder))
    page.click("#play")
    page.click("[data-view=flat]")
    assert card(page, "round-trip").startswith("Planned round trip – ms")
    if has_no_flow:
        assert page.inner_text("#charts") == "The scenario has no flow."
    else:
        assert "No flow has a path at any step" in page.inner_text("#cautions")
        assert page.text_content("#path") == f"{MARKUP} to {ACCENTS} has no path: a station has no satellite"


def test_a_thinned_page_says_so_and_keeps_paths_spikes_and_losses(visit, measured, monkeypatch):
    limits = {"MOST_STEPS": 30, "MOST_FLOWS": 1, "MOST_POSITIONS": 1000, "MOST_LINK_INTERVALS": 50}
    for name, limit in limits.items():
        monkeypatch.setattr(selection, name, limit)
    monkeypatch.setattr(result_data, "MOST_PROBES", 10)
    monkeypatch.setattr(result_data, "MOST_EVENTS", 2)
    page = visit(write_report(measured))
    for words in (
        "every 10 s",
        "1 of the 2 flows",
        "100 of the 240 satellites",
        "50 of the",
        "slowest",
        "events",
    ):
        assert words in page.inner_text("#thinned")
    slide_to(page, 17)
    assert shown_path(page)[1:-1] == flow_rows(measured)[34]["path"].split()
    ping_ms, lost = page.evaluate(
        "(({ ping, lostPerStep }) => [[...ping.value], [...lostPerStep]])(data.results.flows[0])"
    )
    answered_ms = [float(row["rtt_ms"]) for row in rows(measured / "ping.csv") if row["rtt_ms"]]
    assert (len(ping_ms), sum(lost)) == (10, 6)
    assert (min(ping_ms), max(ping_ms)) == pytest.approx((min(answered_ms), max(answered_ms)))
    assert card(page, "lost").startswith("Probes lost 6 of 60")


def test_a_comparison_is_ranked_and_switches_the_map(visit, planned, tmp_path):
    folder = tmp_path / "both"
    result = run_here("compare", planned / "scenario.yaml", "--algorithms", "dotd,greedy", "--out", folder)
    assert result.stdout.endswith(f"spacenet report {folder}\n")
    ranked = json.loads((folder / "comparison.json").read_text(encoding="utf-8"))["algorithms"]
    page = visit(write_report(folder))
    links = set()
    for place, row in enumerate(ranked[:2]):
        cells = page.locator("#ranking tbody tr").nth(place).inner_text().split()
        assert cells[:4] == [
            f"{place + 1}.",
            row["algorithm"],
            f"{row['one_way_ms']:.2f}",
            f"{row['one_way_p95_ms']:.2f}",
        ]
        page.click(f"#algorithms [data-run='{place}']")
        slide_to(page, 59)
        assert shown_path(page)[1:-1] == flow_rows(folder / row["folder"])[59]["path"].split()
        assert readouts(page, "churn") == [f"{row['links_lost_per_hour'] / 12:.0f}"]
        p95_ms = page.evaluate(f"plan.comparison.delayQuantilesMs[{place}][190]")
        assert p95_ms == pytest.approx(row["one_way_p95_ms"], abs=1e-3)
        links.add(page.evaluate("scene.links.join()"))
    assert len(links) == 2
    maps = [f"map-{row['folder']}" for row in ranked[:2]]
    figures = dict(draw_figures(open_inputs(folder)))
    assert list(figures) == [*maps, "links-lost", "delay-distribution", "delay-over-time"]
    assert figures["delay-distribution"].axes[0].lines[1].get_xydata()[190] == pytest.approx([p95_ms, 95])
    again = run_here(
        *shlex.split(page.inner_text("#command"))[1:], "--format", "csv", "--out", tmp_path / "again"
    )
    assert again.stdout == (folder / "comparison.csv").read_text(encoding="utf-8")
    expect(page.locator("#chart-distribution canvas")).to_be_visible()
