"""What `spacenet elements` reports about a source."""

from dataclasses import asdict
from typing import Any

from spacenet.errors import InputError
from spacenet.orbits.loading import choose_satellites, read_source
from spacenet.orbits.shells import find_shells
from spacenet.scenario.constellation import ConstellationSpec
from spacenet.scenario.units import instant_text, parse_instant


def survey(source: str, start: str | None = None) -> dict[str, Any]:
    try:
        instant = None if start is None else parse_instant(start)
    except ValueError as error:
        raise InputError(f"--start: {error}, or `now`.") from None
    # Not validated as a scenario's text is: a file's name may hold any bytes.
    spec = ConstellationSpec.model_construct(elements=source)
    notes: list[str] = []
    records = read_source(spec, notes)
    constellation = choose_satellites(records, spec, instant, notes)
    epochs = [one.epoch.replace(microsecond=0) for one in constellation.elements]
    return {
        "source": source,
        "format": records.format,
        **constellation.accounts(),
        "first_dropped": records.first_dropped,
        "start": instant_text(constellation.start),
        "epochs": {"first": instant_text(min(epochs)), "last": instant_text(max(epochs))},
        "shells": [asdict(shell) for shell in find_shells(constellation.elements)],
        "notes": constellation.notes,
        "warnings": constellation.warnings,
    }
