"""These tests compare max-min fair sharing with a sequence of linear programs."""

import numpy as np
import pytest

from spacenet.planning.sharing import max_min_mbps
from tests.oracle import max_min_by_lp


def fair_rates_mbps(paths, capacity_mbps, demand_mbps):
    offsets = np.cumsum([0, *map(len, paths)])
    links = np.array([link for path in paths for link in path], np.int64)
    return max_min_mbps(offsets, links, np.array(capacity_mbps, float), np.array(demand_mbps, float))


def test_a_case_worked_out_on_paper():
    """Flow 3 wants only 1, so 9 of link 0 are left. Link 1 holds flow 1 to 2, which leaves 7 for flow 0."""
    rates = fair_rates_mbps([[0], [0, 1], [1], [0], []], [10, 4], [np.inf, np.inf, 100, 1, 3])
    assert rates.tolist() == [7, 2, 2, 1, 3]


@pytest.mark.parametrize("seed", range(25))
def test_rates_are_the_linear_programs(seed):
    random = np.random.default_rng(seed)
    links, flows = random.integers(1, 8), random.integers(1, 10)
    paths = [random.permutation(links)[: random.integers(0, 4)].tolist() for _ in range(flows)]
    capacity_mbps = random.choice([1, 6, 6, 12, random.uniform(1, 20), np.inf], links)
    demand_mbps = random.choice([0, 2, 3, 3, random.uniform(0, 9), 1000, 1000], flows)
    expected = max_min_by_lp(paths, dict(enumerate(capacity_mbps)), demand_mbps)
    assert fair_rates_mbps(paths, capacity_mbps, demand_mbps) == pytest.approx(expected, abs=1e-5)
