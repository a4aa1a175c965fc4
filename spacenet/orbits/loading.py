"""From a scenario's `constellation` key to satellites, accounting for every record."""

import statistics
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np

from spacenet.errors import InputError
from spacenet.orbits import walker
from spacenet.orbits.constellation import Constellation
from spacenet.orbits.elements import Elements, Records
from spacenet.orbits.omm import read_omm_csv
from spacenet.orbits.tle import read_tle
from spacenet.scenario.constellation import ConstellationSpec
from spacenet.scenario.units import instant_text

_STALE = timedelta(days=14)


def load_constellation(spec: ConstellationSpec, start: datetime | None) -> Constellation:
    if spec.shells:
        return Constellation(walker.walker_elements(spec.shells), start or walker.EPOCH, synthetic=True)
    records = _read(Path(str(spec.elements)))
    epoch = statistics.median_low(one.epoch for one in records.elements).replace(microsecond=0)
    start = start or epoch
    _drop_duplicates(records, start)
    _drop_decayed(records, start)
    if not records.elements:
        raise InputError(
            f"{spec.elements}: no satellite is in orbit at {instant_text(start)}. Change `start`."
        )
    return Constellation(
        records.elements, start, dropped=records.dropped, warnings=_age_warnings(epoch, start)
    )


def _read(path: Path) -> Records:
    try:
        text = path.read_text(encoding="utf-8-sig", errors="replace")
    except OSError as error:
        raise InputError(f"{path}: cannot read the elements: {error.strerror}.") from None
    records = read_omm_csv(text) if "NORAD_CAT_ID" in text.partition("\n")[0] else read_tle(text)
    if not records.elements:
        raise InputError(f"{path}: holds no usable elements. Give a TLE file of two or three lines a record.")
    return records


def _drop_duplicates(records: Records, start: datetime) -> None:
    nearest: dict[int, Elements] = {}
    for one in sorted(records.elements, key=lambda one: (abs(one.epoch - start), one.epoch)):
        if nearest.setdefault(one.number, one) is not one:
            records.dropped["duplicate"] += 1
    records.elements = list(nearest.values())


def _drop_decayed(records: Records, start: datetime) -> None:
    everything = Constellation(records.elements, start)
    in_orbit = np.isfinite(everything.position_teme_km(0.0)[:, 0])
    records.elements = [one for one, kept in zip(everything.elements, in_orbit, strict=True) if kept]
    if not in_orbit.all():
        records.dropped["decayed"] += int((~in_orbit).sum())


def _age_warnings(epoch: datetime, start: datetime) -> list[str]:
    if abs(epoch - start) < _STALE:
        return []
    return [
        f"The elements date from {abs(epoch - start).days} days {'after' if epoch > start else 'before'} the "
        f"start, so positions are approximate. To start at their epoch: --set start={instant_text(epoch)}"
    ]
