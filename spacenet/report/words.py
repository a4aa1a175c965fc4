"""Formats numbers, times and events for the page and the figures."""

import math
from collections import defaultdict

from spacenet.common.rates import rate_decimals
from spacenet.planning.events import Record
from spacenet.planning.world import World
from spacenet.readers.units import number_text
from spacenet.scenario.schema import Flow

NOTHING = "–"

_EVENTS = {
    "replan": "Re-plan: {made} links made, {broken} broken",
    "handover": "Handover at {station}: {from} → {to}",
    "fault": "{target} fails",
    "restore": "{target} is restored",
    "weather": "Weather at {station}: {loss_db} dB of loss",
    "late-step": "A step was {late_ms} ms late",
    "reconverged": "Routes settled {took_ms} ms after the {cause}",
    "not-converged": "Routes did not settle after the {cause}",
    "longer-path": "{source} → {destination} takes {live_ms} ms over the live nodes, {best_ms} ms over all",
    "command": "{node} ran {command} (status {status})",
    "cpu-limited": "The CPU limited {detail}",
}
_NO_LIVE_PATH = "{source} → {destination} has no path over the live nodes, and takes {best_ms} ms over all"


def number(value: float | None, decimals: int = 1) -> str:
    return NOTHING if value is None or math.isnan(value) else f"{value:,.{decimals}f}"


def rate(mbps: float | None) -> str:
    """Format a rate with at least two significant digits, so that a slow link never reads 0.0."""
    return number(mbps, rate_decimals(mbps))


def percent(part: float, whole: float) -> str:
    """Format a percentage, never rounding to 0 or 100: one outage in a long run must still show."""
    if not whole:
        return NOTHING
    share = 100 * part / whole
    if part in (0, whole):
        return f"{share:.0f}"
    return "<0.1" if share < 0.1 else ">99.9" if 99.9 < share < 100 else f"{share:.1f}"


def span(seconds: float) -> str:
    """Format a duration, such as "1 min 35.5 s"."""
    hours, rest_s = divmod(round(seconds, 3), 3600)
    parts = zip((hours, *divmod(rest_s, 60)), ("h", "min", "s"), strict=True)
    return " ".join(f"{number_text(round(count, 3))} {unit}" for count, unit in parts if count) or "0 s"


def hop_noun(world: World) -> str:
    """Return the noun for a path's hops: "node" if gateways or relays can be among them, or "satellite"."""
    return "node" if world.nodes.forwards[world.nodes.satellites :].any() else "satellite"


def flow_name(flow: Flow) -> str:
    return " → ".join(flow)


def event_text(event: Record) -> str:
    """Describe an event in words. An unknown kind, as from a later release, is shown by its name."""
    fields = defaultdict(lambda: "?", {key: _field(value) for key, value in event.items()})
    text = _EVENTS.get(event["kind"], "{kind}").format_map(fields)
    if event["kind"] == "longer-path" and event.get("live_ms") is None:
        return _NO_LIVE_PATH.format_map(fields)
    if event["kind"] == "weather" and event.get("rain_mm_h"):
        return "Rain at {station}: {rain_mm_h} mm/h".format_map(fields)
    if event["kind"] == "late-step" and event.get("skipped"):
        return f"{text}, and was skipped"
    return f"{text} silently" if event["kind"] == "fault" and event.get("silent") else text


def _field(value: object) -> str:
    if isinstance(value, list):
        return ", ".join(map(str, value)) or "none"
    return number_text(round(value, 1)) if isinstance(value, float) else str(value)
