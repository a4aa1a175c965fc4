"""The fast DoTD gives exactly the links of the plain one."""

import math
from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from spacenet.links.budget import isl_snr_at_1_km
from spacenet.links.models import LaserLink
from spacenet.planning.timeline import make_timeline
from spacenet.scenario.loading import load_scenario
from spacenet.scenario.network import Radio, Topology
from spacenet.topology.dotd import dotd, must_list_pairs, play_slots
from spacenet.topology.dotd.lasting import ceilings, window_score
from spacenet.topology.dotd.listed import listed_window_scores
from spacenet.topology.matching import best_first
from spacenet.topology.window import Window
from tests import oracle
from tests.planning.small import as_set
from tests.support import shared


class ScriptedConstellation:
    """This stands in for a constellation, with given positions for slots that are 10 s apart."""

    def __init__(self, slots):
        self.slots = np.array(slots, float)

    def __len__(self):
        return self.slots.shape[1]

    def position_ecef_km(self, time_s):
        return self.slots[round(time_s / 10)].copy()


def oracle_arguments(topology, radio):
    # The link budget has its own tests. Taking its constant from the planner makes rates equal to the bit.
    snr = isl_snr_at_1_km(radio)
    return {
        "rate_of": lambda km: radio.bandwidth_mhz * math.log2(1 + snr / (max(km, 0.001) * max(km, 0.001))),
        "ports": topology.ports,
        "w1": topology.weights.capacity,
        "w2": topology.weights.latency,
        "max_range_km": topology.max_range_km,
    }


class FunctionLinkModel:
    """This link model has the rate `rate_of(km)` in one direction, and twice that in the other."""

    def __init__(self, rate_of):
        self.rate_of = rate_of

    def rate_mbps(self, length_km, weather_loss_db):
        return np.array([(2 * self.rate_of(km), self.rate_of(km)) for km in length_km]).reshape(-1, 2)


def window_scores(window):
    """Return the pairs that stay feasible and their scores, and check that no score exceeds its ceiling.

    Every such pair is scored here, though the planner itself scores few.
    """
    if must_list_pairs(window.settings, window.link_model):
        return listed_window_scores(window)
    slots, pairs = play_slots(window), np.column_stack(np.triu_indices(window.satellites, 1))
    score = np.array([window_score(slots, a, b) for a, b in pairs])
    assert not (score > ceilings(slots, pairs)).any()
    return pairs[~np.isnan(score)], score[~np.isnan(score)]


def planner_and_oracle_links(slots, in_force=(), radio=None, model=None, **keys):
    """Return the planner's links and the oracle's, after checking that their scores agree to the last bit."""
    topology = Topology.model_validate({"slot": "10s", "horizon": f"{10 * (len(slots) - 1)}s", **keys})
    radio = radio or Radio()
    links_in_force = np.array(sorted(in_force), np.int64).reshape(-1, 2)
    window = Window(0.0, ScriptedConstellation(slots), topology, radio, links_in_force)
    positions = np.array(slots, float).tolist()
    arguments = oracle_arguments(topology, radio)
    if model:
        window = replace(window, link_model=model)
        arguments["rate_of"] = getattr(model, "rate_of", lambda km: model.fixed_mbps)
    oracle_scores = oracle.window_scores(positions, set(in_force), **arguments)
    # The scores reveal an error in any slot, even an error too small to change a link.
    pairs, score = window_scores(window)
    expected = sorted(
        ((i, j), max(oracle_scores[i, j], oracle_scores[j, i])) for i, j in oracle_scores if i < j
    )
    assert list(zip(map(tuple, pairs.tolist()), score.tolist(), strict=True)) == expected
    return as_set(dotd(window)), oracle.select(oracle_scores, topology.ports)


def in_a_row(*slots):
    return [[(8000, y_km, 0) for y_km in slot] for slot in slots]


A, B, C, D = range(4)
ON_PAPER = in_a_row((0, 100, 400, 1000), (0, 500, 700, 1000), (0, 500, 700, 1000))
ONE_PORT = {"ports": 1, "weights": {"capacity": 0, "latency": 0.8}}


def test_a_case_worked_out_on_paper():
    """Four satellites stand in a row, with one port each. The longest pair is 1,000 km in all three slots.

    A pair's worth is 0.8 (1 - length / 1,000), plus 0.2 if it was linked in the slot before (*).

                AB    BC    CD    AC    BD    AD    links    then Π of A, B, C, D
        slot 0  .72   .56   .32   .48   .08   0     AB, CD   .72  .72  .32   .32
        slot 1  .60*  .64   .76*  .24   .40   0     BC, AD   .32  .96  1.36  .72
        slot 2  .40   .84*  .56   .24   .40   .20*

    In slot 1, B's history lifts BC (.64 + .72) over AB (.60 + .72) and CD (.76 + .32).
    """
    scores = oracle.window_scores(ON_PAPER, set(), lambda km: 1, ports=1, w1=0, w2=0.8, max_range_km=7000)
    assert scores[A, B] == pytest.approx((0.72 + (0.60 + 0.72) + (0.40 + 0.96)) / 3)
    assert scores[C, B] == pytest.approx((0.56 + (0.64 + 0.72) + (0.84 + 0.96)) / 3)
    assert scores[D, C] == pytest.approx((0.32 + (0.76 + 0.32) + (0.56 + 1.36)) / 3)
    assert scores[A, D] == pytest.approx((0 + (0 + 0.32) + (0.20 + 0.72)) / 3)
    assert planner_and_oracle_links(ON_PAPER, **ONE_PORT) == ({(B, C), (A, D)},) * 2


def test_a_link_in_force_outweighs_a_slightly_better_one():
    """When AB is in force in the case worked out on paper, it scores 3.80 / 3 + 0.2, and BC 3.92 / 3."""
    assert planner_and_oracle_links(ON_PAPER, {(A, B)}, **ONE_PORT) == ({(A, B), (C, D)},) * 2


def test_a_pair_that_parts_in_one_middle_slot_gets_no_link():
    slots = in_a_row((0, 100, 500), (0, 1001, 500), (0, 100, 500))
    assert planner_and_oracle_links(slots, max_range_km=1000) == ({(A, C), (B, C)},) * 2


def test_ties_go_to_the_lowest_numbers():
    assert planner_and_oracle_links(in_a_row((0, 100, 200, 300, 400)), ports=1) == ({(0, 1), (2, 3)},) * 2


def scattered(random, satellites, slots):
    direction = random.normal(size=(satellites, 3)) + random.choice([0, 2])
    direction = direction + np.cumsum(random.normal(scale=0.08, size=(slots, satellites, 3)), axis=0)
    radius_km = random.choice([6400, 6700, 6928, 6928, 7600], size=(satellites, 1))
    return direction / np.linalg.norm(direction, axis=2, keepdims=True) * radius_km


def on_a_lattice(random, satellites, slots):
    """Return positions at which many pairs have exactly the same length, and some satellites coincide."""
    moves = random.choice([-1, 0, 0, 0, 1], size=(slots, satellites, 3))
    return (random.integers(0, 4, size=(satellites, 3)) + np.cumsum(moves, axis=0)) * 500.0 + (7001, 0, 0)


def on_a_ring(random, satellites, slots):
    """Return positions whose distances are equal on paper but differ in their last bits."""
    angle = 2 * np.pi * random.permutation(satellites) / satellites + 0.01 * np.arange(slots)[:, None]
    return 7000 * np.stack((np.zeros_like(angle), np.cos(angle), np.sin(angle)), axis=2)


@pytest.mark.slow
@settings(max_examples=600, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 2**32),
    layout=st.sampled_from([scattered, on_a_lattice, on_a_ring]),
    ports=st.sampled_from([1, 2, 3, 4, 4, 7]),
    weights=st.sampled_from(
        [(0.4, 0.4), (0.4, 0.4), (0, 0), (1, 0), (0, 1), (0.9, 0.1), (1e-15, 0), (0.1, 0.2)]
    ),
    max_range_km=st.sampled_from([500, 1000, 2500, 7000, 7000, 1e5]),
    gain_dbi=st.sampled_from([40, 40, 40, 0, -50, -100, 200]),
    model=st.sampled_from(
        [
            None,
            None,
            LaserLink(0, 1e5),
            FunctionLinkModel(lambda km: 1 + km),
            FunctionLinkModel(lambda km: 5 + km // 700 % 3),
        ]
    ),
)
def test_any_constellation_gets_the_oracles_links(
    seed, layout, ports, weights, max_range_km, gain_dbi, model
):
    random = np.random.default_rng(seed)
    satellites = int(random.integers(1, 45))
    slots = layout(random, satellites, int(random.integers(1, 7)))
    slots[random.integers(len(slots)) :, random.random(satellites) < 0.05] = np.nan  # These satellites decay.
    in_force = oracle.select({pair: random.random() for pair in combinations(range(satellites), 2)}, ports)
    fast, plain = planner_and_oracle_links(
        slots,
        in_force if random.random() < 0.7 else (),
        Radio(satellite_gain_dbi=gain_dbi),
        model,
        ports=ports,
        max_range_km=max_range_km,
        weights={"capacity": weights[0], "latency": weights[1]},
    )
    assert fast == plain


def test_settling_the_pairs_in_several_batches_changes_nothing():
    fast, plain = planner_and_oracle_links(scattered(np.random.default_rng(1), 150, 5))
    assert len(plain) > 200
    assert fast == plain


def assert_replans_match(overrides):
    timeline = make_timeline(load_scenario("s4", overrides))
    world, topology, in_force = timeline.world, timeline.world.scenario.topology, set()
    for replan in timeline.replans:
        times_s = np.arange(0, topology.horizon_s + 1, topology.slot_s) + replan.time_s
        slots = [world.constellation.position_ecef_km(time_s).tolist() for time_s in times_s]
        links = oracle.dotd(slots, in_force, **oracle_arguments(topology, world.scenario.radio))
        assert as_set(timeline.isls.at(world.step_at(replan.time_s))) == links
        assert (replan.made, replan.broken) == (len(links - in_force), len(in_force - links))
        in_force = links
    return timeline.replans


def test_a_symmetric_shell_gets_the_oracles_links_at_each_replan():
    shell = {"satellites": 96, "planes": 8, "altitude_km": 1000, "inclination_deg": 60}
    replans = assert_replans_match({"constellation": {"shells": [shell]}, "duration": "3min", "step": "1min"})
    assert [replan.time_s for replan in replans] == [0, 60, 120]


@pytest.mark.slow
def test_the_papers_satellites_get_the_oracles_links():
    elements = {"constellation.elements": str(shared("elements/paper-907.tle")), "duration": "1s"}
    (replan,) = assert_replans_match({**elements, "topology.slot": "5min"})
    assert replan.links > 1750


@pytest.mark.parametrize("levels", [1, 3, 1000, 10**9])
@pytest.mark.parametrize(("satellites", "ports"), [(1, 4), (2, 1), (30, 1), (30, 40), (150, 4)])
def test_best_first_equals_a_full_sort(satellites, ports, levels):
    random = np.random.default_rng(satellites)
    pairs = np.array(list(combinations(range(satellites), 2)), np.int64).reshape(-1, 2)
    # A term for each end puts a few satellites in all the best pairs, which takes several batches.
    score = random.integers(levels, size=len(pairs)) + random.integers(levels, size=satellites)[pairs].max(
        axis=1
    )
    rows = best_first(pairs, score.astype(float), satellites, ports)
    expected = oracle.select(dict(zip(map(tuple, pairs.tolist()), score.tolist(), strict=True)), ports)
    assert list(map(tuple, pairs[rows].tolist())) == sorted(expected)
