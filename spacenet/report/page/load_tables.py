"""Builds the page's tables of a network under load: transfers, drops by cause, and the busiest links."""

import numpy as np

from spacenet.report.load import (
    CAUSES,
    TransferOutcome,
    direction_keys,
    is_busy,
    total_drops,
    transfer_outcomes,
)
from spacenet.report.words import NOTHING, flow_name, number, percent, rate, span
from spacenet.results.reading import Run

Table = list[list[str]]
"""A table is a header row followed by the other rows."""

_MOST_LINKS = 20


def transfer_table(run: Run) -> Table:
    header = ["Transfer", "Starts at", "Protocol", "Status", "Measured, Mbit/s", "Predicted, Mbit/s"]
    header += ["Datagrams lost", "Jitter, ms", "Retransmissions"]
    rows = [
        [
            *(flow_name(transfer.flow), span(transfer.at_s), transfer.protocol, _status(transfer)),
            *(rate(transfer.mbps), rate(transfer.predicted_mbps), _datagrams_lost(transfer)),
            *(number(transfer.jitter_ms, 2), number(transfer.retransmits, 0)),
        ]
        for transfer in transfer_outcomes(run)
    ]
    return [header, *rows] if rows else []


def _status(transfer: TransferOutcome) -> str:
    words = transfer.status.replace("-", " ")
    is_partial = transfer.status in ("cut-short", "unfinished")
    return f"{words}: {transfer.seconds} of {transfer.planned_s:g} s" if is_partial else words


def _datagrams_lost(transfer: TransferOutcome) -> str:
    lost, sent = transfer.datagrams_lost, transfer.datagrams_sent
    if lost is None or not sent:
        return number(lost, 0)
    return f"{number(lost, 0)} of {number(sent, 0)} ({percent(lost, sent)}%)"


def drop_counts(run: Run) -> tuple[Table, str] | None:
    """Return a table, with no header, of the network's drops by cause, and the emulator's own count."""
    if (drops := total_drops(run)) is None:
        return None
    causes = {**CAUSES, "no_route": "No route"}
    rows = [[label, number(drops.get(cause), 0)] for cause, label in causes.items()]
    return rows, number(drops.get("emulator"), 0)


def link_table(run: Run) -> Table:
    """Return a table of the busiest link directions, ordered by drops, then by queue, then by load."""
    traffic = run.traffic.only(is_busy(run.traffic))
    _, firsts, direction = np.unique(direction_keys(traffic), return_index=True, return_inverse=True)
    peaks = np.zeros((2, len(firsts)))
    for peak, values in zip(peaks, (100 * traffic.load, traffic.queue_ms), strict=True):
        np.fmax.at(peak, direction, values)
    drops = [
        np.bincount(direction, np.nan_to_num(getattr(traffic, f"dropped_{cause}")))
        for cause in (*CAUSES, "emulator")
    ]
    name = run.world.nodes.name
    rows = [
        [
            flow_name((name(traffic.sender[firsts[row]]), name(traffic.receiver[firsts[row]]))),
            *(number(peaks[0, row], 0), number(peaks[1, row])),
            *(number(counts[row], 0) if counts[row] else NOTHING for counts in drops),
        ]
        for row in np.lexsort(-np.vstack((peaks, np.sum(drops, axis=0))))[:_MOST_LINKS]
    ]
    header = ["Link", "Peak load, %", "Longest queue, ms", *CAUSES.values(), "Emulator's own"]
    return [header, *rows] if rows else []
