"""Applies `constellation.select`."""

import fnmatch
import hashlib
import re
from collections.abc import Callable

from spacenet.orbits.elements import Elements
from spacenet.scenario.select import Select, number_range


def matcher(select: Select) -> Callable[[Elements], bool]:
    """Every filter but `count`."""
    names = re.compile("|".join(map(_name_pattern, select.name or ("*",))), re.IGNORECASE)
    ranges = [number_range(text) for text in select.numbers or ()]
    singles = {numbers[0] for numbers in ranges if len(numbers) == 1}
    spans = [numbers for numbers in ranges if len(numbers) > 1]

    def matches(one: Elements) -> bool:
        return (
            (not ranges or one.number in singles or any(one.number in span for span in spans))
            and _within(one.altitude_km, select.altitude_km)
            and _within(one.inclination_deg, select.inclination_deg)
            and names.match(one.name) is not None
        )

    return matches


def draw_order(elements: list[Elements], seed: int) -> list[Elements]:
    """A shuffle by a hash of each number. It is the same for any file order, machine or library version."""
    return sorted(elements, key=lambda one: hashlib.sha256(f"{seed}:{one.number}".encode()).digest())


def missing_numbers(select: Select, present: set[int]) -> list[int]:
    """Those asked for one by one. A range is expected to have gaps."""
    ranges = map(number_range, select.numbers or ())
    return sorted({numbers[0] for numbers in ranges if len(numbers) == 1} - present)


def _name_pattern(pattern: str) -> str:
    if "*" in pattern or "?" in pattern:
        # Real names hold brackets, as in "STARLINK-11072 [DTC]", so they are not wildcards.
        return fnmatch.translate(pattern.replace("[", "[[]"))
    return rf".*(?<![^\W_]){re.escape(pattern)}(?![^\W_])"


def _within(value: float, band: tuple[float, float] | None) -> bool:
    # The slack keeps a Walker shell at 550 km inside [550, 560] after the trip through mean motion.
    return band is None or band[0] - 1e-6 <= value <= band[1] + 1e-6
