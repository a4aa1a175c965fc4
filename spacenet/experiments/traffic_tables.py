"""Tabulates a comparison's traffic: what each demand gets, the busiest links, and any warning."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from spacenet.experiments.carried import Carried
from spacenet.experiments.demand import DemandMatrix
from spacenet.planning.nodes import Nodes
from spacenet.readers.files.cells import text_cell
from spacenet.results.tables import csv_text

Record = dict[str, Any]
_MOST_LISTED = 5


def demand_records(nodes: Nodes, demand: DemandMatrix, carried: Carried) -> Iterator[Record]:
    """Yield a record for each demand, starting with those that get the least share of their request."""
    for row in np.lexsort((-demand.mbps, np.round(carried.mbps / demand.mbps, 9))).tolist():
        source, destination = (nodes.stations[end] for end in demand.pairs[row])
        yield {
            "source": source,
            "destination": destination,
            "demand_mbps": _rounded(demand.mbps[row]),
            "carried_mbps": _rounded(carried.mbps[row]),
            "carried_with_ground_mbps": _rounded(carried.with_ground_mbps[row]),
        }


def link_records(nodes: Nodes, carried: Carried) -> Iterator[Record]:
    """Yield a record for each direction of a link that carries traffic, starting with the busiest."""
    for (tail, head), mbps, utilisation, full_share in zip(*carried.load, strict=True):
        yield {
            "from": int(nodes.labels[tail]),
            "to": int(nodes.labels[head]),
            "mbps": _rounded(mbps),
            "utilisation_percent": _rounded(100 * utilisation),
            "full_percent": _rounded(100 * full_share),
        }


def extremes(nodes: Nodes, demand: DemandMatrix, carried: Carried | None) -> Record:
    """Return the worst-served demands and the busiest links, for an algorithm's row in comparison.json."""
    return {
        "worst_served": list(islice(demand_records(nodes, demand, carried), _MOST_LISTED)) if carried else [],
        "busiest_links": list(islice(link_records(nodes, carried), _MOST_LISTED)) if carried else [],
    }


def traffic_csvs(nodes: Nodes, demand: DemandMatrix, carried: dict[str, Carried]) -> dict[str, str]:
    """Return the text of carried.csv and load.csv, by file name."""
    pairs: list[list[object]] = [
        ["algorithm", "source", "destination", "demand_mbps", "carried_mbps", "carried_with_ground_mbps"]
    ]
    links: list[list[object]] = [["algorithm", "from", "to", "mbps", "utilisation_percent", "full_percent"]]
    for name, result in carried.items():
        for source, destination, *figures in map(dict.values, demand_records(nodes, demand, result)):
            pairs.append([name, text_cell(source), text_cell(destination), *figures])
        links += [[name, *record.values()] for record in link_records(nodes, result)]
    return {"carried.csv": csv_text(pairs), "load.csv": csv_text(links)}


def traffic_warnings(demand: DemandMatrix, carried: dict[str, Carried]) -> list[str]:
    if any(result.load.full_share.any() for result in carried.values()):
        return []
    return [
        f"The {demand.mbps.sum() / 1000:,.6g} Gbit/s of traffic never fill a link in orbit, so `carried` "
        "shows only outages. To compare capacities, raise traffic.total_gbps."
    ]


def _rounded(value: float) -> float:
    """Round to seven significant digits, since the demands of a gravity model span many powers of ten."""
    return float(f"{value:.7g}")
