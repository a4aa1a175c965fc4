"""Prints the status of a live run: its flows first, then whatever is out of the ordinary."""

from typing import Any

from spacenet.cli.plan_text import flow_name
from spacenet.cli.terminal import counted, figure, is_verbose, print_table, rate_figure
from spacenet.cli.wording import NOT_KNOWN, NOTABLE_DELAY_MS, print_drops

_MOST_LINKS = 8
_NOTABLE_LOAD = 0.01
"""A link that uses less than this share of its rate carries little more than pings."""
_WHY_NO_PATH = {
    "no-coverage": "no path, because one end has no link to a satellite",
    "partitioned": "no path, because no chain of links joins the two ends",
}


def print_status(status: dict[str, Any]) -> None:
    print(f"At {status['time_s']:.1f} s of {status['duration_s']:g} s")
    for flow in status["flows"]:
        _print_flow(flow, status)
    if status["failed"]:
        print(f"Failed: {', '.join(status['failed'])}")
    if status["late_steps"] or is_verbose():
        print(f"{counted(status['late_steps'], 'update')} of the links came late")
    if is_verbose():
        print(counted(len(status["nodes"]), "live node"))
    print_drops(status["drops"])
    _print_traffic(status["traffic"])
    if is_verbose() or any(flow["path"] != flow["forwarding_path"] for flow in status["flows"]):
        _print_neighbours(status)


def flow_state(flow: dict[str, Any]) -> str:
    """Return the flow's latest round trip beside its prediction, or why the plan gives it no path."""
    if flow["status"] != "ok":
        return _WHY_NO_PATH[flow["status"]]
    ping = "no ping reply" if flow["rtt_ms"] is None else f"ping {figure(flow['rtt_ms'])} ms"
    return f"{ping} (predicted {figure(flow['predicted_rtt_ms'])} ms)"


def _print_flow(flow: dict[str, Any], status: dict[str, Any]) -> None:
    rate = "" if flow["mbps"] is None else f", transfer {rate_figure(flow['mbps'])} Mbit/s"
    print(f"{flow_name(flow)}: {flow_state(flow)}{rate}")
    planned, routed = (" ".join(map(str, flow[key])) or "none" for key in ("path", "forwarding_path"))
    if planned != routed:
        print(f"  planned path:  {planned}")
        print(f"  routers' path: {routed}")
    elif flow["path"]:
        print(f"  path: {planned}")
    if None not in (flow["rtt_ms"], flow["predicted_rtt_ms"]):
        excess_ms = flow["rtt_ms"] - flow["predicted_rtt_ms"]
        if abs(excess_ms) > NOTABLE_DELAY_MS:
            took = f"{abs(excess_ms):.1f} ms {'more' if excess_ms > 0 else 'less'}"
            print(f"  The last ping took {took} than predicted. {_why_off(flow, excess_ms, status)}")


def _why_off(flow: dict[str, Any], excess_ms: float, status: dict[str, Any]) -> str:
    # A path names a gateway by its host, and the rows of traffic name it by its label.
    label_of = {node["host"]: label for label, node in status["nodes"].items()}
    on_path = {flow["source"], flow["destination"]}
    on_path.update(label_of.get(node, str(node)) for node in flow["forwarding_path"])
    links = [link for link in status["traffic"] if {link["from"], link["to"]} <= on_path]
    queue_ms = sum(link["queue_ms"] for link in links)
    if queue_ms / excess_ms >= 0.5:
        fullest = max(links, key=lambda link: link["queue_ms"])
        return f"The path's queues hold {queue_ms:.1f} ms, most at {fullest['from']} -> {fullest['to']}."
    return (
        "The routers are not using the planned path."
        if flow["path"] != flow["forwarding_path"]
        else NOT_KNOWN
    )


def _print_traffic(links: list[dict[str, Any]]) -> None:
    """Print the last second of the links that dropped most, then queued most, then carried most."""

    def urgency(link: dict[str, Any]) -> tuple[float, float, float]:
        return link["dropped"] + link["dropped_emulator"], link["queue_ms"], link["mbps"] / link["rate_mbps"]

    def is_busy(link: dict[str, Any]) -> bool:
        dropped, queue_ms, load = urgency(link)
        return dropped > 0 or queue_ms > NOTABLE_DELAY_MS or load >= _NOTABLE_LOAD

    rows = [
        [
            f"{link['from']} -> {link['to']}",
            *map(rate_figure, (link["mbps"], link["rate_mbps"])),
            figure(link["queue_ms"]),
            *(f"{link[key]:,}" for key in ("dropped", "dropped_emulator")),
        ]
        for link in sorted(links, key=urgency, reverse=True)
        if is_verbose() or is_busy(link)
    ]
    if rows:
        print("\nThe busiest links in the last second:")
        header = ["link", "sent Mbit/s", "capacity Mbit/s", "queue ms", "link's drops", "emulator's drops"]
        print_table(header, rows[:_MOST_LINKS])


def _print_neighbours(status: dict[str, Any]) -> None:
    rows = [
        [node, status["nodes"][node]["host"], ", ".join(f"{peer} {state}" for peer, state in peers.items())]
        for node, peers in status["neighbours"].items()
        if peers
    ]
    if rows:
        print()
        print_table(
            ["node", "host", f"{status['protocol']} neighbours and their states"], rows, text_columns=3
        )
