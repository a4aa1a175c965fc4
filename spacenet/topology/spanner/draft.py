"""The links of one re-plan, while they are being chosen."""

import numpy as np

from spacenet.arrays import Ints, link_keys
from spacenet.topology.outlook import Outlook, Pairs
from spacenet.topology.window import Window


class Draft:
    def __init__(self, window: Window, outlook: Outlook, links: Pairs, favoured: Ints, ports: Ints) -> None:
        """`favoured` links are not for changing, and `ports` is what they leave each satellite."""
        self.window, self.outlook, self.links = window, outlook, links
        self.fixed = outlook.lasting(favoured)
        self.random = np.random.default_rng(round(window.time_s * 1000))
        self._favoured, self._ports = favoured, ports

    def free_ports(self, links: Pairs) -> Ints:
        return self._ports - np.bincount(links.ends.ravel(), minlength=len(self._ports))

    def candidates(self, satellites: Ints, most: int) -> Pairs:
        """Lasting pairs among these satellites that are not links yet.

        If there are too many, each one's chance falls with the square of its length. That keeps the near
        ones, and as many far ones in each doubling of distance.
        """
        ends = self.outlook.near_pairs(np.sort(satellites))
        if len(ends) > most:
            squared_km = sum((axis[ends[:, 0]] - axis[ends[:, 1]]) ** 2 for axis in self.outlook.middle_km.T)
            draw = squared_km * self.random.random(len(ends))
            ends = ends[draw < np.partition(draw, most)[most]]
        linked = link_keys(np.concatenate((self.links.ends, self._favoured)))
        return self.outlook.lasting(ends[~np.isin(link_keys(ends), linked, assume_unique=True)])
