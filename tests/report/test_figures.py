import numpy as np
import pytest
from skyfield.api import wgs84

from spacenet.orbits.frames import geodetic
from spacenet.report.figures.maps import link_tracks
from spacenet.report.figures.writing import draw_figures, write_figures
from spacenet.report.inputs import open_inputs
from tests.report.runs import FLOW, FORMULA, MARKUP, SCENARIO, append_rows, flow_rows, make_plan
from tests.support import rows


def line(figure, label):
    return next(curve for curve in figure.axes[0].lines if curve.get_label() == label)


def test_figures_hold_the_run_s_numbers_and_units(measured):
    figures = dict(draw_figures(open_inputs(measured, at="150s")))
    labels = {
        name: (figure.axes[0].get_xlabel(), figure.axes[0].get_ylabel()) for name, figure in figures.items()
    }
    assert labels == {
        "map": ("Longitude (°)", "Latitude (°)"),
        "round-trip": ("Time (s)", "Round trip (ms)"),
        "throughput": ("Time (s)", "Throughput (Mbit/s)"),
        "hops": ("Time (s)", "Hops (satellites)"),
    }
    planned, round_trip = flow_rows(measured), figures["round-trip"]
    assert line(round_trip, "Planned").get_ydata()[::2] == pytest.approx(
        [2 * float(row["one_way_ms"]) for row in planned]
    )
    lost_s = [float(row["time_s"]) for row in rows(measured / "ping.csv") if not row["rtt_ms"]]
    assert line(round_trip, "Lost probe").get_xdata().tolist() == lost_s
    assert line(round_trip, "Fault").get_xdata().tolist() == [150]
    assert line(figures["throughput"], "Measured").get_ydata().tolist() == [400] * 4
    assert line(figures["hops"], "Planned").get_ydata()[::2].tolist() == [int(row["hops"]) for row in planned]
    path = line(figures["map"], "Path").get_xydata()
    assert np.isnan(path[:, 0]).sum() == int(planned[30]["hops"]) + 1
    assert path[[0, -2]] == pytest.approx(np.array([[-73.9, 40.7], [-46.63, -23.55]]))


def test_slow_probes_add_a_second_figure_that_keeps_to_the_plan(measured):
    append_rows(measured / "ping.csv", [(11, *FLOW, 900, 100)])
    figures = dict(draw_figures(open_inputs(measured)))
    assert (
        figures["round-trip"].axes[0].get_ylim()[1]
        > 900
        > 3 * figures["round-trip-detail"].axes[0].get_ylim()[1]
    )
    assert line(figures["round-trip-detail"], "Off the scale").get_xdata().tolist() == [11]


def test_each_format_is_written_with_names_as_text(planned, tmp_path):
    inputs = open_inputs(planned, flow=f"{FORMULA}:{MARKUP}")
    written, warnings = write_figures(inputs, tmp_path, ["svg", "pdf"])
    assert (len(written), warnings) == (8, [])
    assert (tmp_path / "map.pdf").read_bytes().startswith(b"%PDF")
    assert b"/Type3" not in (tmp_path / "map.pdf").read_bytes()
    assert "=1,&lt;/script&gt;$x^$" in (tmp_path / "map.svg").read_text(encoding="utf-8")


def test_a_run_with_no_path_has_figures_that_say_so(tmp_path):
    folder = make_plan(tmp_path / "run", SCENARIO, ground={"min_elevation_deg": 90}, duration=10, events=[])
    figures = dict(draw_figures(open_inputs(folder)))
    assert figures["map"].axes[0].get_title(loc="left").endswith("no path")
    assert figures["hops"].axes[0].texts[0].get_text() == "No path at any time"


def test_a_link_over_the_date_line_is_drawn_at_both_edges():
    ends_km = np.array([wgs84.latlon(0, lon_deg, 5e5).itrs_xyz.km for lon_deg in (170, -165)])
    lon_deg, _ = link_tracks(ends_km, np.array([[0, 1]]), 0.0)
    assert lon_deg.reshape(2, -1)[:, [0, -2]] == pytest.approx(np.array([[170, 195], [-190, -165]]))


@pytest.mark.parametrize(
    "place", [(0, 0, 0), (45, -120, 550), (-89.9, 10, 1200), (63, 179, 36_000), (90, 0, 0)]
)
def test_places_agree_with_skyfield(place):
    position_km = wgs84.latlon(*place[:2], 1000 * place[2]).itrs_xyz.km
    assert np.ravel(geodetic(position_km[None])) == pytest.approx(place, abs=1e-6)
