"""The traffic that the spanner plans for, knowing no station: between any two places, near ones the most."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from spacenet.arrays import Floats
from spacenet.topology.outlook import Outlook, Pairs
from spacenet.topology.spanner import savings

_GROUND_POINTS = 10_000
_FOOTPRINT_RAD = 0.25
# A gravity model: traffic falls with the square of distance, once the distance is well past this.
_NEAR_KM = 2000.0
# A link usually outlives its plan, so what it will become counts too. That saves a sixth of the changes.
_LATER_SHARE = 0.25
_MEAN_WEIGHT = 12
_LONGEST_PATH_IN_RADII = 12


class Traffic:
    def __init__(self, outlook: Outlook, random: np.random.Generator) -> None:
        self._outlook, position_km = outlook, outlook.middle_km
        flying = np.flatnonzero(np.isfinite(position_km[:, 0]))
        chosen = np.sort(random.permutation(len(flying))[: savings.MOST_LANDMARKS])
        served = _ground_served(position_km[flying])[chosen]
        self._satellites, self._landmarks = len(position_km), flying[chosen]
        landmark_km = position_km[self._landmarks]
        weight = np.outer(served, served) / (cdist(landmark_km, landmark_km) + _NEAR_KM) ** 2
        weight *= _MEAN_WEIGHT / weight.mean()
        self._weight = np.rint(weight).clip(1, savings.MOST_WEIGHT).astype(np.int16)
        radius_km = float(np.median(np.linalg.norm(landmark_km, axis=1)))
        self._unit_km = _LONGEST_PATH_IN_RADII * radius_km / savings.UNREACHED

    def saved_by(self, links: Pairs, pairs: Pairs) -> Floats:
        """How much each of the `pairs`, added alone to the `links`, would shorten this traffic's paths."""
        distance = savings.distances(links.ends, self._cost(links), self._satellites, self._landmarks)
        return savings.savings(distance, self._landmarks, self._weight, pairs.ends, self._cost(pairs))

    def _cost(self, pairs: Pairs) -> savings.Shorts:
        change_km = np.nan_to_num(self._outlook.later_length_km(pairs.ends) - pairs.length_km)
        length_km = pairs.length_km + _LATER_SHARE * change_km
        return np.rint(length_km / self._unit_km).clip(1, savings.UNREACHED).astype(np.int16)


def _ground_served(position_km: Floats) -> Floats:
    """Roughly each satellite's share of the Earth's surface, so that crowded latitudes count no more."""
    count = max(_GROUND_POINTS, 2 * len(position_km))
    # A Fibonacci spiral covers a sphere evenly.
    z, angle_rad = np.linspace(-1, 1, count), np.arange(count) * np.pi * (3 - np.sqrt(5))
    points = np.column_stack(
        (np.sqrt(1 - z**2) * np.cos(angle_rad), np.sqrt(1 - z**2) * np.sin(angle_rad), z)
    )
    direction = position_km / np.linalg.norm(position_km, axis=1, keepdims=True)
    _, nearest = KDTree(direction).query(points, k=4, distance_upper_bound=_FOOTPRINT_RAD)
    return np.bincount(nearest.ravel(), minlength=len(direction) + 1)[:-1].astype(np.float64) + 1
