"""Lists the transfers that a scenario asks for, and checks that what it asks to measure makes sense."""

import math
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from spacenet.common.arrays import Bools, Floats
from spacenet.scenario.experiment import Iperf
from spacenet.scenario.schema import Scenario

_MOST_UNLISTED_FLOWS = 45
_MOST_FLOWS = 500
_DRAIN_S = 1.0
"""A transfer's last packets are given at least this long to arrive."""


@dataclass(frozen=True)
class Transfer:
    """A test of throughput from one end of a flow to the other."""

    flow: int
    is_reversed: bool
    at_s: float
    duration_s: int
    """This counts the whole seconds that fit in the run, and may be 0."""
    settings: Iperf

    @property
    def end_s(self) -> float:
        return self.at_s + self.duration_s


def asked_transfers(scenario: Scenario) -> list[Transfer]:
    """Return every transfer that the scenario asks for, each cut short at the end of the plan."""
    transfers = []
    for test in scenario.measure.iperf:
        duration_s = max(0, math.floor(min(test.duration_s, scenario.duration_s - test.at_s) + 1e-9))
        reversals = {"forward": [False], "reverse": [True], "both": [False, True]}[test.direction]
        for flow, pair in enumerate(scenario.flow_pairs):
            if test.flows is None or pair in test.flows:
                transfers += [
                    Transfer(flow, is_reversed, test.at_s, duration_s, test) for is_reversed in reversals
                ]
    return transfers


def planned_transfers(scenario: Scenario) -> list[Transfer]:
    """Return the transfers of which at least one second fits in the run."""
    return [transfer for transfer in asked_transfers(scenario) if transfer.duration_s]


def drain_s(scenario: Scenario) -> float:
    """Return how long after a transfer's end probes may still queue behind its packets."""
    return max(_DRAIN_S, 2 * scenario.emulation.queue_s)


def under_load(times_s: Floats, scenario: Scenario, measured_s: Floats) -> Bools:
    """Return whether each time falls in a transfer, or while a transfer's queues empty.

    `measured_s` has the start of every row of iperf.csv, since a transfer may run later than planned.
    """
    planned_s = [
        at_s
        for transfer in planned_transfers(scenario)
        for at_s in np.arange(transfer.at_s, transfer.end_s - 0.5)
    ]
    starts_s = np.unique(np.concatenate(([-np.inf], planned_s, measured_s)))
    latest_s = starts_s[np.searchsorted(starts_s, times_s, side="right") - 1]
    loaded: Bools = times_s < latest_s + 1 + drain_s(scenario)
    return loaded


def sender_and_receiver(scenario: Scenario, transfer: Transfer) -> tuple[str, str]:
    source, destination = scenario.flow_pairs[transfer.flow]
    return (destination, source) if transfer.is_reversed else (source, destination)


def check_measurements(scenario: Scenario) -> None:
    """Check that there are not too many flows to measure, and that no two like transfers overlap."""
    flows = len(scenario.flow_pairs)
    if scenario.measure.ping is None and not scenario.measure.iperf:
        return
    if flows > (_MOST_UNLISTED_FLOWS if scenario.flows is None else _MOST_FLOWS):
        cause = (
            f"{len(scenario.stations)} stations with no `flows` make"
            if scenario.flows is None
            else "there are"
        )
        raise scenario.error(
            ("stations",) if scenario.flows is None else ("flows",),
            f"{cause} {flows:,} flows, and each would have its own probes and transfers. List up to "
            f"{_MOST_FLOWS} pairs under `flows`, or set measure.ping and measure.iperf to null",
        )
    by_ends: dict[tuple[str, str], list[Transfer]] = {}
    for transfer in planned_transfers(scenario):
        by_ends.setdefault(sender_and_receiver(scenario, transfer), []).append(transfer)
    for (sender, receiver), transfers in by_ends.items():
        if any(a.at_s < b.end_s and b.at_s < a.end_s for a, b in combinations(transfers, 2)):
            raise scenario.error(
                ("measure", "iperf"),
                f"two transfers from {sender} to {receiver} overlap, and their rows in iperf.csv could "
                "not be told apart. Use `streams`, opposite directions, or a second station at that place",
            )


def skipped_tests(scenario: Scenario) -> list[str]:
    """Return a warning for each test of which not even one second fits in the run."""
    return [
        f"iperf3 at {test.at_s:g} s is left out: the run lasts {scenario.duration_s:g} s. "
        "Lower measure.iperf.at."
        for test in scenario.measure.iperf
        if scenario.duration_s - test.at_s < 1 - 1e-9
    ]
