"""These tests check the link models that a scenario can choose, in orbit and to the ground."""

import numpy as np
import pytest

from spacenet.errors import InputError
from spacenet.planning.timeline import make_timeline
from spacenet.results.reading import Run
from spacenet.scenario.loading import load_scenario
from tests.planning.small import SMALL, as_set, small
from tests.support import rows, spacenet

USER_MODELS = """
import pathlib
pathlib.Path(__file__).with_suffix(".ran").touch()

def orbit(length_km, weather_loss_db):
    return 10 + length_km / 10

def ground(length_km, weather_loss_db):
    return 1e5 / length_km / (1 + weather_loss_db), 7
"""


def isls_and_ground_links(timeline, step=0):
    links = timeline.links(step)
    in_orbit = links.ends[:, 1] < timeline.world.nodes.satellites
    return links.only(in_orbit), links.only(~in_orbit)


@pytest.mark.parametrize("algorithm", ["dotd", "greedy", "plus-grid", "spanner"])
def test_a_laser_has_one_rate_and_no_link_beyond_its_range(algorithm):
    radio = small({"topology.algorithm": algorithm})
    laser = small({"topology.algorithm": algorithm, "links.isl": "Laser", "links.isl.range_km": 3300})
    assert isls_and_ground_links(radio)[0].length_km.max() > 3300
    for step in (0, 14):
        isls, ground = isls_and_ground_links(laser, step)
        assert isls.length_km.max() < 3300
        assert (isls.rate_mbps == 100_000).all()
        assert np.array_equal(ground.rate_mbps, isls_and_ground_links(radio, step)[1].rate_mbps)


def test_a_laser_to_the_ground_leaves_orbit_alone():
    isls, ground = isls_and_ground_links(
        small({"links": {"ground": {"model": "laser", "rate_mbps": 50, "range_km": 1520}}})
    )
    radio_isls, radio_ground = isls_and_ground_links(small())
    assert as_set(ground.ends) == as_set(radio_ground.ends[radio_ground.length_km <= 1520])
    assert 0 < len(ground) < len(radio_ground)
    assert (ground.rate_mbps == 50).all()
    assert np.array_equal(isls.rate_mbps, radio_isls.rate_mbps)


@pytest.mark.parametrize("algorithm", ["dotd", "greedy"])
def test_the_papers_algorithms_score_by_the_users_model(tmp_path, algorithm):
    (tmp_path / "mine.py").write_text(USER_MODELS)
    keys = {"topology.algorithm": algorithm, "topology.weights": {"capacity": 1, "latency": 0}}
    isls, _ = isls_and_ground_links(small({**keys, "links.isl": f"{tmp_path}/mine.py:orbit"}))
    assert isls.rate_mbps[:, 0] == pytest.approx(10 + isls.length_km / 10)
    assert isls.length_km.mean() > 1.3 * isls_and_ground_links(small(keys))[0].length_km.mean()


def test_a_folder_repeats_with_its_copy_and_is_read_without_running_it(tmp_path):
    (tmp_path / "mine.py").write_text(USER_MODELS)
    storm = [{"at": 0, "weather": "oslo", "loss_db": 3}]
    keys = {
        **SMALL,
        "links": {"isl": "mine.py:orbit", "ground": {"model": "mine.py:ground"}},
        "events": storm,
    }
    (tmp_path / "lab.yaml").write_text(str(keys))
    planned = make_timeline(load_scenario(tmp_path / "lab.yaml")).links(3)
    assert spacenet("plan", tmp_path / "lab.yaml", "--out", tmp_path / "first").returncode == 0
    (tmp_path / "mine.py").unlink()
    assert spacenet("report", tmp_path / "first").returncode == 0
    assert Run(tmp_path / "first").links(3).rate_mbps == pytest.approx(planned.rate_mbps, rel=1e-4)
    assert not list((tmp_path / "first").rglob("*.ran"))
    assert spacenet("plan", tmp_path / "first", "--out", tmp_path / "again").returncode == 0
    paths = rows(tmp_path / "again/paths.csv")
    assert paths == rows(tmp_path / "first/paths.csv")
    assert {row["bottleneck_mbps"] for row in paths if row["status"] == "ok"} == {"7.000"}


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("return 3000 - km", r"at [\d,]+ km: it gave -[\d.]+ Mbit/s.*max_range_km"),
        ("return km * float('nan')", "it gave nan"),
        ("pass", "it returned None. Return Mbit/s"),
        ("return '5'", "it returned '5'"),
        ("return km[:2]", "Return Mbit/s for each link"),
        ("return km, km, km", "Return Mbit/s for each link"),
        ("return 1 if km < 9 else 2", r"given arrays .* raised ValueError.* line 2"),
    ],
)
def test_a_bad_answer_names_the_model(tmp_path, body, message):
    (tmp_path / "mine.py").write_text(f"def rate(km, db):\n    {body}\n")
    with pytest.raises(InputError, match=f"(?s)Link model mine.py:rate, .*{message}"):
        small({"links.isl": f"{tmp_path}/mine.py:rate"})


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"links.isl": "lazer"}, "links.isl: 'lazer' is unknown. Did you mean 'laser'"),
        ({"links.isl.rate_mbps": 5}, "only a laser has this key"),
        ({"links.ground": "absent.py:rate"}, "cannot read the link model"),
        ({"links.ground": "laser", "events": [{"at": 0, "weather": "oslo", "loss_db": 3}]}, "rate is fixed"),
    ],
)
def test_a_bad_choice_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        small(keys)
