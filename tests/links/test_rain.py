"""These tests compare the rain formulas with ITU's examples and WetLinks, and check rain in a plan."""

import csv
import math

import numpy as np
import pytest

from spacenet.emulation.scheduler import LinkScheduler
from spacenet.errors import InputError
from spacenet.links.rain import RainPath, specific_loss_db_per_km, terminal_rate_factor
from spacenet.planning.events import planned_events
from spacenet.planning.outcome import event_warnings
from spacenet.results.folder import RunFolder
from spacenet.results.reading import Run
from spacenet.results.writing import write_plan
from tests.planning.small import small
from tests.support import rows, shared

SHORT = {"duration": "3min", "flows": [["oslo", "dakar"]]}


def examples(name):
    with open(shared(f"itu/{name}.csv"), encoding="latin-1") as file:
        table = [row for row in list(csv.DictReader(file))[1:] if row["f"]]
    return [{key: float(text) for key, text in row.items() if text} for row in table]


def test_the_specific_loss_is_that_of_itus_examples():
    cases = examples("ITURP838-3_rain_specific_attenuation")
    losses_db_per_km = [
        specific_loss_db_per_km(case["R"], case["f"], np.array(case["el"]), case["tau"]) for case in cases
    ]
    assert len(cases) > 60
    assert losses_db_per_km == pytest.approx([case["gamma_r"] for case in cases], abs=1e-6)


def test_the_loss_of_a_path_is_that_of_itus_examples():
    cases = [case for case in examples("ITURP618-13_A_rain") if case["p"] == 0.01]
    assert len(cases) == 16
    for case in cases:
        path = RainPath(case["f"], case["tau"], case["lat"], case["Ls"] * math.sin(math.radians(case["el"])))
        assert path.loss_db(case["R001"], np.array(case["el"])) == pytest.approx(case["A_rain"], abs=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("frequency_ghz", [1, 12.2, 1000])
def test_any_elevation_has_a_finite_loss_and_none_above_the_rain(frequency_ghz):
    elevation_deg = np.array([-3, 0, 0.1, 4.99, 5, 45, 90])
    loss_db = RainPath(frequency_ghz, 45, 10, 4).loss_db(50, elevation_deg)
    assert (np.isfinite(loss_db) & (loss_db > 0)).all()
    assert loss_db[3] == pytest.approx(loss_db[4], rel=0.03)
    assert not RainPath(frequency_ghz, 45, 10, -1).loss_db(50, elevation_deg).any()


def test_the_terminals_curve_is_wetlinks():
    bands = rows(shared("measured/wetlinks-rain-buckets.csv"))
    dry_mbps = {row["site"]: float(row["median_mbps"]) for row in bands if row["rain_bucket_mm"] == "0"}
    for band, rain_mm_h in [("0", 0), *((f"{n}-{n + 1}", n + 0.5) for n in range(5)), (">5", 8)]:
        sites = [row for row in bands if row["rain_bucket_mm"] == band]
        shares = [float(row["median_mbps"]) / dry_mbps[row["site"]] for row in sites]
        share = np.average(shares, weights=[int(row["n"]) for row in sites])
        assert terminal_rate_factor(rain_mm_h) == pytest.approx(share, abs=0.01)


def rain(rain_mm_h, **keys):
    return {"events": [{"at": "40s", "weather": "oslo", "rain_mm_h": rain_mm_h, "for": "100s", **keys}]}


def oslos_links(timeline):
    """Return a row for each step: the two rates of Oslo's link in Mbit/s, and its elevation in degrees."""
    world = timeline.world
    table = []
    oslo = world.nodes.station("oslo")
    for step, time_s in enumerate(world.times_s):
        ends, position_km = timeline.ground.at(step), world.position_km(step)
        links = world.ground_links(step, ends[ends[:, 1] == oslo], position_km, timeline.schedule.at(time_s))
        direction = (position_km[links.ends[0, 0]] - position_km[oslo]) / links.length_km[0]
        table.append((*links.rate_mbps[0], math.degrees(math.asin(direction @ world.sites.zenith[1]))))
    return np.array(table)


def test_rain_takes_from_the_budget_by_the_links_frequency_and_elevation():
    keys = {
        **SHORT,
        "radio.frequency_ghz": 29,
        "radio.polarisation_tilt_deg": 90,
        "stations.oslo.elevation_m": 500,
    }
    timeline = small({**keys, **rain(20, rain_height_km=3)})
    dry, wet = oslos_links(small(keys)), oslos_links(timeline)
    loss_db = 10 * np.log10((2 ** (dry[:, 0] / 100) - 1) / (2 ** (wet[:, 0] / 100) - 1))
    is_wet = (timeline.world.times_s >= 40) & (timeline.world.times_s < 140)
    assert loss_db == pytest.approx(is_wet * RainPath(29, 90, 59.9, 2.5).loss_db(20, dry[:, 2]), abs=1e-6)
    assert np.ptp(loss_db[is_wet]) > 0.1
    weather_events = [event for event in planned_events(timeline) if event["kind"] == "weather"]
    assert [(event["loss_db"], event.get("rain_mm_h")) for event in weather_events] == [(None, 20), (0, None)]


@pytest.mark.parametrize(
    ("access", "rain_mm_h", "least", "most"),
    [
        ("starlink", 1.5, 0.763, 0.765),
        ("starlink", 5, 0.652, 0.654),
        ("starlink", 50, 0.4, 0.62),
        ({"rain": "measured"}, 1.5, 0.763, 0.765),
        ({"profile": "starlink", "rain": "itu"}, 1.5, 0.98, 0.9999),
    ],
)
def test_a_starlink_terminal_follows_the_measured_curve(access, rain_mm_h, least, most):
    keys = {**SHORT, "stations.oslo.role": "terminal", "access": access}
    share = oslos_links(small({**keys, **rain(rain_mm_h)}))[:, :2] / oslos_links(small(keys))[:, :2]
    assert ((least < share[2:7]) & (share[2:7] < most)).all()
    assert (share[[0, 1, 7, 8]] == 1).all()


def test_the_emulator_is_given_the_terminals_rate_in_rain():
    keys = {**SHORT, "stations.oslo.role": "terminal", "access": {"rain": "measured", "down_mbps": 200}}
    timeline = small({**keys, **rain(1.5)})
    scheduler = LinkScheduler(timeline, np.ones(len(timeline.world.nodes), bool), lead_s=0)
    states = [scheduler.state_at(step, 20 * step, None) for step in (0, 3)]
    down_mbps = [
        state.links[state.paths[0][1], state.paths[0][0]].directions[0].rate_mbps for state in states
    ]
    assert down_mbps == [200, 153]


def test_an_airliner_is_above_the_rain_and_the_plan_says_so():
    keys = {
        **SHORT,
        "stations.oslo.role": "terminal",
        "access": "starlink",
        "stations.oslo.elevation_m": 11_000,
    }
    timeline = small({**keys, **rain(30)})
    assert (oslos_links(timeline) == oslos_links(small(keys))).all()
    assert "oslo is above its top" in event_warnings(timeline)[0]


def test_a_folder_knows_a_users_model_in_rain_without_running_it(tmp_path):
    (tmp_path / "own.py").write_text("def rate(km, db):\n    return 1e5 / km * 10 ** (-db / 10)\n")
    timeline = small({**SHORT, **rain(40), "links.ground": f"{tmp_path}/own.py:rate"})
    write_plan(RunFolder.claim(tmp_path / "run", "run"), timeline)
    links, oslo = Run(tmp_path / "run").links(3), timeline.world.nodes.station("oslo")
    assert links.rate_mbps[links.ends[:, 1] == oslo][0] == pytest.approx(
        oslos_links(timeline)[3, :2], rel=1e-3
    )


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        (rain(5, loss_db=3), "only one of them"),
        (rain(None, loss_db=3, rain_height_km=2), "goes with `rain_mm_h`"),
        ({**rain(5), "radio.frequency_ghz": 0.4}, "1 to 1,000 GHz"),
    ],
)
def test_rain_that_has_no_meaning_is_refused(keys, reason):
    with pytest.raises(InputError, match=reason):
        small(keys)
