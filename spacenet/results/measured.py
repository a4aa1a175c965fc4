"""Reads the tables that an emulation measures into arrays: ping.csv, iperf.csv and traffic.csv."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields
from functools import cache
from itertools import chain, product
from pathlib import Path
from typing import Any, Self

import numpy as np

from spacenet.common.arrays import Bools, Floats, Ints
from spacenet.planning.nodes import Nodes
from spacenet.readers.files.cells import cell_text
from spacenet.results.tables import COLUMNS, finite, finite_or_nan, read_table
from spacenet.scenario.schema import Flow


@dataclass(frozen=True)
class Rows:
    """A table, with an array for each column. An empty cell is NaN."""

    time_s: Floats

    def __len__(self) -> int:
        return len(self.time_s)

    def only(self, rows: Bools | Ints) -> Self:
        return type(self)(*(column[rows] for column in vars(self).values()))

    def in_time_order(self) -> Self:
        return self.only(np.argsort(self.time_s, kind="stable"))

    @classmethod
    def pooled(cls, parts: Iterable[Self] = ()) -> Self:
        """Return the rows of all the parts, one part after another."""
        tables = [list(vars(part).values()) for part in parts]
        return cls(*np.concatenate([np.empty((len(fields(cls)), 0)), *tables], axis=1))


@dataclass(frozen=True)
class Probes(Rows):
    """One flow's rows of ping.csv. A lost probe has no round trip, and one with no path no prediction."""

    rtt_ms: Floats
    predicted_rtt_ms: Floats
    predicted_loss: Floats


@dataclass(frozen=True)
class IperfSeconds(Rows):
    """One sender's rows of iperf.csv. Each covers the second that starts at `time_s`."""

    mbps: Floats
    predicted_mbps: Floats
    datagrams_lost: Floats
    jitter_ms: Floats
    retransmits: Floats


NO_PROBES, NO_SECONDS = Probes.pooled(), IperfSeconds.pooled()


@dataclass(frozen=True)
class LinkTraffic(Rows):
    """The rows of traffic.csv. Each covers one direction of a link, in the second that ends at `time_s`."""

    sender: Ints
    receiver: Ints
    mbps: Floats
    queue_ms: Floats
    dropped: Floats
    """The packets that the network dropped. The emulator's own drops are not among them."""
    rate_mbps: Floats
    packets: Floats
    dropped_queue: Floats
    dropped_random: Floats
    dropped_down: Floats
    dropped_emulator: Floats
    marked: Floats
    """The packets that were sent with ECN's mark of congestion, in place of being dropped."""

    @property
    def load(self) -> Floats:
        """Return the share of its rate that each link used, which is 0 for a link that is down."""
        return np.divide(self.mbps, self.rate_mbps, out=np.zeros(len(self)), where=self.rate_mbps > 0)


def read_by_flow(path: Path) -> dict[Flow, Floats]:
    """Return the numeric columns of ping.csv, iperf.csv or expected.csv, by (source, destination)."""
    rows_by_flow: dict[Flow, list[tuple[float, ...]]] = {}

    def parse(time_s: str, source: str, destination: str, *cells: str) -> None:
        rows_by_flow.setdefault((source, destination), []).append(
            (finite(time_s), *map(finite_or_nan, cells))
        )

    list(read_table(path, parse))
    return {(cell_text(a), cell_text(b)): np.array(rows).T for (a, b), rows in rows_by_flow.items()}


def read_traffic(
    path: Path, nodes: Nodes, is_planned: Callable[[int, int], bool], known: LinkTraffic | None
) -> LinkTraffic:
    """Read traffic.csv. `known` is an earlier reading of the same file, whose rows are not parsed again.

    A station's name may equal a satellite's number. `is_planned(low, high)` then tells which node is meant,
    by saying whether the plan has a link between two nodes.
    """
    nodes_by_label: dict[str, list[int]] = {}
    for node, label in enumerate(nodes.labels):
        nodes_by_label.setdefault(label, []).append(node)

    @cache
    def ends(sender: str, receiver: str) -> tuple[int, int]:
        pairs = list(product(nodes_by_label[cell_text(sender)], nodes_by_label[cell_text(receiver)]))
        return max(pairs, key=lambda pair: is_planned(*sorted(pair))) if len(pairs) > 1 else pairs[0]

    def parse(time_s: str, sender: str, receiver: str, *cells: str) -> tuple[float, ...]:
        return finite(time_s), *ends(sender, receiver), *map(finite_or_nan, cells)

    cells = np.fromiter(chain.from_iterable(read_table(path, parse, skip=len(known or ()))), float)
    columns = cells.reshape(-1, len(COLUMNS[path.name])).T
    if known:
        columns = np.hstack((list(vars(known).values()), columns))
    time_s, sender, receiver, *figures = columns
    return LinkTraffic(time_s, sender.astype(np.int64), receiver.astype(np.int64), *figures).in_time_order()


def read_columns(path: Path) -> dict[str, list[Any]]:
    """Return ping.csv, iperf.csv or traffic.csv by column, in order of time.

    The second and third columns hold names, and all the others hold numbers.
    """

    def parse(time_s: str, a: str, b: str, *cells: str) -> tuple[Any, ...]:
        return finite(time_s), cell_text(a), cell_text(b), *map(finite_or_nan, cells)

    rows = sorted(read_table(path, parse), key=lambda row: row[0])
    return {name: [row[index] for row in rows] for index, name in enumerate(COLUMNS[path.name])}
