"""Finds in traffic.csv where packets queued and were dropped, and how each iperf3 transfer went."""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from spacenet.common.arrays import Bools, Floats, Ints, link_keys
from spacenet.emulation.measure.transfers import planned_transfers, sender_and_receiver
from spacenet.links.queues import link_queue, terminal_queue
from spacenet.results.measured import NO_SECONDS, IperfSeconds, LinkTraffic
from spacenet.results.reading import FlowPaths, Run
from spacenet.scenario.schema import Flow

LOAD_CLASSES = (0.01, 0.25, 0.5, 0.9)
"""The maps colour a link by the highest of these shares of its rate that it uses. Less is idle."""
LEAST_QUEUE_MS = 1.0
"""A queue shorter than this is only a packet or two in passing."""
CAUSES = {"queue": "In a queue", "random": "Random loss", "down": "Link down"}
"""These are the causes of the drops that a link counts. A drop for want of a route belongs to a node."""


def load_labels() -> list[str]:
    percents = [f"{100 * share:g}" for share in LOAD_CLASSES]
    return [*(f"{low}–{high}%" for low, high in pairwise(percents)), f"≥{percents[-1]}%"]


def second_of(traffic: LinkTraffic) -> Ints:
    """Return the second of the run that each row covers, counted from 0."""
    ends_s = np.ceil(traffic.time_s).astype(np.int64)
    return np.maximum(ends_s - 1, 0)


def is_busy(traffic: LinkTraffic) -> Bools:
    """Return a mask of the rows that show some load, a queue or a drop."""
    dropped = traffic.dropped + traffic.dropped_emulator
    return (traffic.load >= LOAD_CLASSES[0]) | (traffic.queue_ms >= LEAST_QUEUE_MS) | (dropped > 0)


def direction_keys(traffic: LinkTraffic) -> Ints:
    return link_keys(np.column_stack((traffic.sender, traffic.receiver)))


def greatest_of_each(values: Floats, *groups: Ints) -> Ints:
    """Return the row with the greatest value for each combination of `groups`, in sorted order."""
    order = np.lexsort((-values, *groups[::-1]))
    return order[np.diff(np.array(groups)[:, order], prepend=-1).any(axis=0)]


def bottleneck_queues(run: Run, flow: Flow, paths: FlowPaths) -> tuple[LinkTraffic, LinkTraffic]:
    """Return, for each second, the row with the longest queue on the flow's planned path.

    The first table is for the forward direction, and the second for the reverse. In a second with no queue,
    the row is that of the most loaded link.
    """
    traffic, world = run.traffic, run.world
    index = world.scenario.flow_pairs.index(flow)
    path_numbers = {path: number for number, path in enumerate(dict.fromkeys(paths.paths))}
    path_of_step = np.array([path_numbers[path] for path in paths.paths])
    # A queue is read as its second ends, when the next step may just have begun.
    steps = np.searchsorted(world.times_s, traffic.time_s) - 1
    path_of_row, keys = path_of_step[np.maximum(steps, 0)], direction_keys(traffic)
    order = np.argsort(path_of_row, kind="stable")
    rows_of_path = np.split(order, np.searchsorted(path_of_row[order], np.arange(1, len(path_numbers))))

    def longest(direction: int) -> LinkTraffic:
        on_path = np.zeros(len(traffic), bool)
        for path, rows in zip(path_numbers, rows_of_path, strict=True):
            if path and len(rows):
                hops = np.array(list(pairwise(world.with_ends(path, index)[::direction])))
                on_path[rows] = np.isin(keys[rows], link_keys(hops))
        path_traffic = traffic.only(on_path)
        path_traffic = path_traffic.only(np.argsort(-path_traffic.load, kind="stable"))
        return path_traffic.only(greatest_of_each(path_traffic.queue_ms, second_of(path_traffic)))

    return longest(1), longest(-1)


def buffer_ms(run: Run, flow: Flow, rate_mbps: Floats) -> Floats:
    """Return how long a full buffer takes to empty. A terminal's flow uses the terminal's buffer."""
    scenario = run.world.scenario
    queue = (
        terminal_queue(scenario) if set(flow) & set(scenario.with_role("terminal")) else link_queue(scenario)
    )
    rate_mbps = np.where(rate_mbps > 0, rate_mbps, np.nan)
    return queue.buffer_bytes(rate_mbps) / (125 * rate_mbps)


def drops_each_second(traffic: LinkTraffic) -> dict[str, Floats]:
    """Return the drops in each second on all links together, by cause, with the emulator's last."""
    seconds = second_of(traffic)
    return {
        cause: np.bincount(seconds, np.nan_to_num(getattr(traffic, f"dropped_{cause}"))).astype(float)
        for cause in (*CAUSES, "emulator")
    }


def total_drops(run: Run) -> dict[str, int] | None:
    """Return the run's drops by cause, or None if they were not counted.

    The cause `no_route` is known only once the run has ended.
    """
    emulation = run.emulation or {}
    if emulation.get("ended") and emulation.get("drops"):
        return dict(emulation["drops"])
    if not len(run.traffic):
        return None
    return {cause: int(counts.sum()) for cause, counts in drops_each_second(run.traffic).items()}


@dataclass(frozen=True)
class TransferOutcome:
    """How one iperf3 transfer went. A figure that does not apply, or was not measured, is None."""

    flow: Flow
    at_s: float
    protocol: str
    status: str
    """This is `complete`, `cut-short` or `not-run`. Until the run has ended, the last two are `unfinished`
    and `not-started` instead.
    """
    seconds: int
    """The number of the transfer's seconds that have a row in iperf.csv."""
    planned_s: float
    mbps: float | None
    predicted_mbps: float | None
    datagrams_sent: float | None
    datagrams_lost: float | None
    jitter_ms: float | None
    retransmits: float | None
    error: str | None


def transfer_outcomes(run: Run) -> list[TransferOutcome]:
    if run.emulation is None:
        return []
    summary_entries = [entry for flow in run.summary["flows"] for entry in flow.get("iperf") or ()]
    outcomes, rows_left = [], dict(run.iperf)
    # A transfer that starts late runs on past its time, but never into the next between the same nodes.
    for entry in sorted(summary_entries or _planned_entries(run), key=lambda entry: entry["at_s"])[::-1]:
        flow = entry["source"], entry["destination"]
        rows = rows_left.get(flow, NO_SECONDS)
        is_this_transfer = rows.time_s > entry["at_s"] - 1e-3
        outcomes.append(_outcome(run, entry, rows.only(is_this_transfer)))
        rows_left[flow] = rows.only(~is_this_transfer)
    return outcomes[::-1]


def _planned_entries(run: Run) -> list[dict[str, Any]]:
    """Return entries for the scenario's transfers, since a live or killed run's summary has none."""
    scenario = run.world.scenario
    return [
        {
            **dict(zip(("source", "destination"), sender_and_receiver(scenario, transfer), strict=True)),
            "at_s": transfer.at_s,
            "planned_s": math.floor(transfer.settings.duration_s + 1e-9),
            "protocol": transfer.settings.protocol,
            "congestion": transfer.settings.congestion_control,
        }
        for transfer in planned_transfers(scenario)
    ]


def _outcome(run: Run, entry: dict[str, Any], rows: IperfSeconds) -> TransferOutcome:
    """Return a transfer's outcome. A figure that its entry lacks, as in old folders, comes from the rows."""
    planned_s = entry.get("planned_s") or entry["duration_s"]
    status_if_no_rows, status_if_partial = (
        ("not-run", "cut-short") if (run.emulation or {}).get("ended") else ("not-started", "unfinished")
    )
    status = entry.get("status") or (
        "complete" if len(rows) >= planned_s else status_if_partial if len(rows) else status_if_no_rows
    )

    def figure(key: str, aggregate: Any) -> float | None:
        values = getattr(rows, key)
        known = values[~np.isnan(values)]
        if status == status_if_no_rows:
            return None
        return entry[key] if key in entry else float(aggregate(known)) if len(known) else None

    return TransferOutcome(
        flow=(entry["source"], entry["destination"]),
        at_s=entry["at_s"],
        protocol="UDP" if entry["protocol"] == "udp" else f"TCP {entry.get('congestion') or ''}".strip(),
        status=status,
        seconds=len(rows),
        planned_s=planned_s,
        mbps=figure("mbps", np.mean),
        predicted_mbps=figure("predicted_mbps", np.mean),
        datagrams_sent=entry.get("datagrams_sent"),
        datagrams_lost=figure("datagrams_lost", np.sum),
        jitter_ms=figure("jitter_ms", np.mean),
        retransmits=figure("retransmits", np.sum),
        error=entry.get("error"),
    )
