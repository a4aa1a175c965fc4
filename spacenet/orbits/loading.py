"""This module turns a scenario's `constellation` key into satellites, and accounts for every record."""

import fnmatch
import hashlib
import re
import statistics
from collections.abc import Callable
from datetime import datetime, timedelta
from pathlib import Path

from spacenet.errors import InputError
from spacenet.orbits import walker
from spacenet.orbits.constellation import Constellation
from spacenet.orbits.decay import drop_reason_at
from spacenet.orbits.elements import (
    BAD_CHECKSUM,
    DUPLICATE,
    MALFORMED,
    NOT_SELECTED,
    REASONS,
    Elements,
    Records,
)
from spacenet.readers.files.text import read_bytes
from spacenet.readers.limits import MOST_ELEMENT_BYTES
from spacenet.readers.units import instant_text
from spacenet.scenario.constellation import ConstellationSpec, Select, is_download, number_range

# SGP4's error grows by kilometres a day in a low orbit, so a week puts a satellite tens of km off.
_STALE = timedelta(days=7)


def load_constellation(spec: ConstellationSpec, start: datetime | None) -> Constellation:
    notes: list[str] = []
    return choose_satellites(read_source(spec, notes), spec, start, notes)


def read_source(spec: ConstellationSpec, notes: list[str]) -> Records:
    if spec.shells:
        elements = walker.walker_elements(spec.shells)
        return Records(spec.source, "Walker shells", elements, read=len(elements))
    source = str(spec.elements)
    # Imported here to start faster: a preset needs no reader and a file needs no HTTP.
    if is_download(source):
        from spacenet.orbits.download import fetch_elements

        return fetch_elements(source, notes)
    from spacenet.orbits.reading import parse_elements

    return parse_elements(read_bytes(Path(source), MOST_ELEMENT_BYTES), source)


def choose_satellites(
    records: Records, spec: ConstellationSpec, start: datetime | None, notes: list[str]
) -> Constellation:
    """Return the constellation that is left after dropping what cannot or should not be used at `start`.

    The dropped satellites are removed from `records`, and counted there.
    """
    matches = _matcher(spec.select) if spec.select else None
    start = start or _median_epoch(list(filter(matches, records.elements)) or records.elements)
    _drop_duplicates(records, start)
    if spec.select and matches:
        _warn_of_missing_numbers(records, spec.select)
        _drop(records, lambda satellite: None if matches(satellite) else NOT_SELECTED)
    _drop(records, lambda satellite: drop_reason_at(satellite, start))
    if spec.select and spec.select.count:
        _draw(records, spec.select.count, spec.select.seed)
    dropped = {reason: records.dropped[reason] for reason in REASONS if records.dropped[reason]}
    if not records.elements:
        raise _none_left(records, start, dropped)
    warnings = [f"{warning}." for warning in (*records.warnings, *_damage_warnings(records))]
    if not spec.shells:
        warnings += _age_warnings(records.elements, start)
    return Constellation(
        records.elements, start, synthetic=bool(spec.shells), dropped=dropped, warnings=warnings, notes=notes
    )


def _median_epoch(elements: list[Elements]) -> datetime:
    distinct = {(satellite.epoch, satellite.number) for satellite in elements}
    return statistics.median_low(epoch for epoch, _ in distinct).replace(microsecond=0)


def _drop(records: Records, reason_for: Callable[[Elements], str | None]) -> None:
    kept = []
    for satellite in records.elements:
        if reason := reason_for(satellite):
            records.drop(reason, f"satellite {satellite.number}")
        else:
            kept.append(satellite)
    records.elements = kept


def _drop_duplicates(records: Records, start: datetime) -> None:
    nearest: dict[int, Elements] = {}
    for satellite in records.elements:
        best = nearest.setdefault(satellite.number, satellite)
        if satellite != best and _is_better(satellite, best, start):
            nearest[satellite.number] = satellite
    _drop(records, lambda satellite: None if nearest[satellite.number] is satellite else DUPLICATE)


def _is_better(candidate: Elements, rival: Elements, start: datetime) -> bool:
    """Return whether `candidate` should be kept in place of `rival`, a record of the same satellite.

    The epoch nearer the start wins. Ties are broken by content, so the file's order never matters.
    """
    if candidate.epoch != rival.epoch:
        return (abs(candidate.epoch - start), candidate.epoch) < (abs(rival.epoch - start), rival.epoch)
    return (candidate.name == str(candidate.number), repr(candidate)) < (
        rival.name == str(rival.number),
        repr(rival),
    )


def _draw(records: Records, count: int, seed: int) -> None:
    """Keep `count` satellites, drawn at random by `seed`, and drop the others."""
    if count > len(records.elements) > 0:
        records.warnings.append(
            f"select.count asks for {count:,} satellites, but only {len(records.elements):,} qualify"
        )
    drawn = {satellite.number for satellite in _draw_order(records.elements, seed)[:count]}
    _drop(records, lambda satellite: None if satellite.number in drawn else NOT_SELECTED)


def _warn_of_missing_numbers(records: Records, select: Select) -> None:
    if missing := _missing_numbers(select, {satellite.number for satellite in records.elements}):
        more = f" and {len(missing) - 10:,} more" if len(missing) > 10 else ""
        listed = ", ".join(map(str, missing[:10]))
        records.warnings.append(f"select.numbers asks for {listed}{more}, which {records.source} lacks")


def _none_left(records: Records, start: datetime, dropped: dict[str, int]) -> InputError:
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in dropped.items())
    fix = (
        "Loosen `constellation.select`; `spacenet elements SOURCE` shows what the source holds"
        if set(dropped) <= {MALFORMED, BAD_CHECKSUM, DUPLICATE, NOT_SELECTED}
        else "Move `start` nearer to the elements' epochs, or leave it out"
    )
    return InputError(f"{records.source}: no satellite is left at {instant_text(start)} ({reasons}). {fix}.")


def _damage_warnings(records: Records) -> list[str]:
    return [
        f"{records.source}: {records.dropped[reason]:,} of {records.read:,} records dropped as {reason}. "
        f"The first is at {records.first_dropped[reason]}"
        for reason in (MALFORMED, BAD_CHECKSUM)
        if records.dropped[reason]
    ]


def _age_warnings(elements: list[Elements], start: datetime) -> list[str]:
    epoch = _median_epoch(elements)
    if abs(epoch - start) >= _STALE:
        days = round(abs(epoch - start) / timedelta(days=1))
        return [
            f"The elements date from {days:,} days {'after' if epoch > start else 'before'} the start, so "
            f"positions are approximate. Start at their epoch with --set start={instant_text(epoch)}, "
            "or use today's elements with --set start=now."
        ]
    ages = [age for satellite in elements if (age := abs(satellite.epoch - start)) >= _STALE]
    if not ages:
        return []
    return [
        f"{len(ages):,} of {len(elements):,} satellites have elements {_STALE.days} to {max(ages).days:,} "
        "days from the start, so their positions are approximate. Use newer elements, or `select` others."
    ]


def _matcher(select: Select) -> Callable[[Elements], bool]:
    """Return a function that tests whether a satellite passes every filter but `count`."""
    names = re.compile("|".join(map(_name_pattern, select.name or ("*",))), re.IGNORECASE)
    ranges = [number_range(text) for text in select.numbers or ()]
    singles = {numbers[0] for numbers in ranges if len(numbers) == 1}
    spans = [numbers for numbers in ranges if len(numbers) > 1]

    def matches(satellite: Elements) -> bool:
        return (
            (not ranges or satellite.number in singles or any(satellite.number in span for span in spans))
            and _within(satellite.altitude_km, select.altitude_km)
            and _within(satellite.inclination_deg, select.inclination_deg)
            and names.match(satellite.name) is not None
        )

    return matches


def _draw_order(elements: list[Elements], seed: int) -> list[Elements]:
    """Return the satellites shuffled by a hash of each catalogue number.

    The order is the same for any file order, machine or library version.
    """
    return sorted(
        elements, key=lambda satellite: hashlib.sha256(f"{seed}:{satellite.number}".encode()).digest()
    )


def _missing_numbers(select: Select, present: set[int]) -> list[int]:
    """Return the numbers that are asked for singly and are not present. A range is expected to have gaps."""
    ranges = map(number_range, select.numbers or ())
    return sorted({numbers[0] for numbers in ranges if len(numbers) == 1} - present)


def _name_pattern(pattern: str) -> str:
    """Return a regular expression for a name with wildcards, or else for a whole word within a name."""
    if "*" in pattern or "?" in pattern:
        # Real names hold brackets, as in "STARLINK-11072 [DTC]", so they are not wildcards.
        return fnmatch.translate(pattern.replace("[", "[[]"))
    return rf".*(?<![^\W_]){re.escape(pattern)}(?![^\W_])"


def _within(value: float, band: tuple[float, float] | None) -> bool:
    # The slack keeps a Walker shell at 550 km inside [550, 560], despite rounding in the conversion to mean
    # motion and back.
    return band is None or band[0] - 1e-6 <= value <= band[1] + 1e-6
