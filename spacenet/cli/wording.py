"""The phrases and the threshold that `emulate` and `status` share when they explain a measurement."""

from collections.abc import Mapping

NOT_KNOWN = "The cause is not known: nothing that the run recorded accounts for it."
NOTABLE_DELAY_MS = 2.0
"""A round trip within this much of its prediction needs no explanation."""
_DROP_CAUSES = {
    "queue": "in queues",
    "random": "by random loss",
    "down": "on links that were down",
    "no_route": "with no route",
    "emulator": "by the emulator itself",
}


def drops_text(drops: Mapping[str, int]) -> str:
    """Return the counts of dropped packets by cause, in words. The text is empty if none was dropped."""
    return ", ".join(f"{count:,} {_DROP_CAUSES[cause]}" for cause, count in drops.items() if count)


def print_drops(drops: Mapping[str, int]) -> None:
    if text := drops_text(drops):
        print(f"Packets dropped in the whole network: {text}")
