"""From a scenario's `constellation` key to satellites, accounting for every record."""

import statistics
from collections.abc import Callable
from datetime import datetime, timedelta
from pathlib import Path

from spacenet.errors import InputError
from spacenet.orbits import walker
from spacenet.orbits.constellation import Constellation
from spacenet.orbits.decay import fate_at
from spacenet.orbits.elements import Elements
from spacenet.orbits.records import BAD_CHECKSUM, DUPLICATE, MALFORMED, NOT_SELECTED, REASONS, Records
from spacenet.orbits.selection import draw_order, matcher, missing_numbers
from spacenet.scenario.constellation import ConstellationSpec, is_download
from spacenet.scenario.files.text import read_bytes
from spacenet.scenario.limits import MOST_ELEMENT_BYTES
from spacenet.scenario.select import Select
from spacenet.scenario.units import instant_text

_STALE = timedelta(days=7)


def load_constellation(spec: ConstellationSpec, start: datetime | None) -> Constellation:
    notes: list[str] = []
    return choose_satellites(read_source(spec, notes), spec, start, notes)


def read_source(spec: ConstellationSpec, notes: list[str]) -> Records:
    if spec.shells:
        elements = walker.walker_elements(spec.shells)
        return Records(spec.source, "Walker shells", elements, read=len(elements))
    source = str(spec.elements)
    # Imported here, for a preset needs no reader and a file needs no HTTP.
    if is_download(source):
        from spacenet.orbits.cache import fetch_elements

        return fetch_elements(source, notes)
    from spacenet.orbits.formats.reading import parse_elements

    return parse_elements(read_bytes(Path(source), MOST_ELEMENT_BYTES), source)


def choose_satellites(
    records: Records, spec: ConstellationSpec, start: datetime | None, notes: list[str]
) -> Constellation:
    """Drop from `records` what cannot or should not be flown at `start`."""
    matches = matcher(spec.select) if spec.select else None
    start = start or _median_epoch(list(filter(matches, records.elements)) or records.elements)
    _drop_duplicates(records, start)
    if spec.select and matches:
        _warn_of_missing_numbers(records, spec.select)
        _drop(records, lambda one: None if matches(one) else NOT_SELECTED)
    _drop(records, lambda one: fate_at(one, start))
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
    distinct = {(one.epoch, one.number) for one in elements}
    return statistics.median_low(epoch for epoch, _ in distinct).replace(microsecond=0)


def _drop(records: Records, reason_for: Callable[[Elements], str | None]) -> None:
    kept = []
    for one in records.elements:
        if reason := reason_for(one):
            records.drop(reason, f"satellite {one.number}")
        else:
            kept.append(one)
    records.elements = kept


def _drop_duplicates(records: Records, start: datetime) -> None:
    nearest: dict[int, Elements] = {}
    for one in records.elements:
        other = nearest.setdefault(one.number, one)
        if one != other and _is_better(one, other, start):
            nearest[one.number] = one
    _drop(records, lambda one: None if nearest[one.number] is one else DUPLICATE)


def _is_better(one: Elements, other: Elements, start: datetime) -> bool:
    """Ties go to the earlier, then by content, so that the order of the file never matters."""
    if one.epoch != other.epoch:
        return (abs(one.epoch - start), one.epoch) < (abs(other.epoch - start), other.epoch)
    return (one.name == str(one.number), repr(one)) < (other.name == str(other.number), repr(other))


def _draw(records: Records, count: int, seed: int) -> None:
    if count > len(records.elements) > 0:
        records.warnings.append(
            f"select.count asks for {count:,} satellites, but only {len(records.elements):,} qualify"
        )
    drawn = {one.number for one in draw_order(records.elements, seed)[:count]}
    _drop(records, lambda one: None if one.number in drawn else NOT_SELECTED)


def _warn_of_missing_numbers(records: Records, select: Select) -> None:
    if missing := missing_numbers(select, {one.number for one in records.elements}):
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
    ages = [age for one in elements if (age := abs(one.epoch - start)) >= _STALE]
    if not ages:
        return []
    return [
        f"{len(ages):,} of {len(elements):,} satellites have elements {_STALE.days} to {max(ages).days:,} "
        "days from the start, so their positions are approximate. Use newer elements, or `select` others."
    ]
