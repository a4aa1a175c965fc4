"""This module stores links as a row for each interval in which one is up, so that a long run stays small."""

from dataclasses import dataclass

import numpy as np

from spacenet.common.arrays import Bools, Ints, is_among, link_keys, links_from_keys


@dataclass(frozen=True)
class LinkIntervals:
    """`links[i]` is up for the steps `start[i] <= step < end[i]`. Rows are sorted by start, then by link."""

    links: Ints
    start: Ints
    end: Ints

    def at(self, step: int) -> Ints:
        """Return the links that are up at a step, as sorted (low, high) rows."""
        begun = int(np.searchsorted(self.start, step, side="right"))
        return links_from_keys(np.sort(link_keys(self.links[:begun][self.end[:begun] > step])))


class IntervalRecorder:
    """This builds `LinkIntervals` from the links of each step in turn."""

    def __init__(self) -> None:
        self._steps = 0
        self._links = np.empty((0, 2), np.int64)
        self._keys = np.empty(0, np.int64)
        self._start = np.empty(0, np.int64)
        self._ended: list[Ints] = []

    def add(self, links: Ints) -> None:
        keys = self._keys if np.array_equal(links, self._links) else np.sort(link_keys(links))
        if not np.array_equal(keys, self._keys):
            stays = is_among(self._keys, keys)
            self._ended.append(self._rows(~stays))
            start = np.full(len(keys), self._steps)
            start[np.searchsorted(keys, self._keys[stays])] = self._start[stays]
            self._keys, self._start = keys, start
        self._links = links
        self._steps += 1

    def intervals(self) -> LinkIntervals:
        rows = np.concatenate([*self._ended, self._rows(np.ones(len(self._keys), bool))])
        keys, start, end = rows[np.lexsort((rows[:, 0], rows[:, 1]))].T
        return LinkIntervals(links_from_keys(keys), start.copy(), end.copy())

    def _rows(self, ended: Bools) -> Ints:
        keys = self._keys[ended]
        return np.column_stack((keys, self._start[ended], np.full(len(keys), self._steps)))
