"""Lays a recording of a real link over one flow of a run, and computes the errors between the two."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from spacenet.common.arrays import Bools, Floats, link_keys
from spacenet.errors import InputError
from spacenet.readers.recordings.reading import LEAST_SAMPLES, read_recording
from spacenet.readers.units import instant_text
from spacenet.report import words
from spacenet.report.agreement import outside_transfers
from spacenet.report.inputs import SHARES, ReportInputs
from spacenet.results.measured import NO_PROBES, NO_SECONDS, Rows
from spacenet.results.round_trips import (
    COARSEST_INTERVAL_S,
    STARLINK_OFFSET_S,
    STARLINK_SLOT_S,
    slot_figures,
    w1_ms,
)
from spacenet.scenario.schema import Flow

Figures = dict[str, float | None]

LEAST_REPLIES = 20
"""With fewer replies than this, the 95th percentile is merely the slowest probe."""
_MOST_RATE_STEPS = 600  # Rebuilding a step takes some milliseconds on a large constellation.
_LABELS = {
    "samples": "Samples",
    "median": "Median",
    "p5": "5th percentile",
    "p95": "95th percentile",
    "loss_percent": "Loss (%)",
    "shift": "Shift between slots",
    "spike": "Spike at a boundary",
    "midway": "The same in mid-slot",
    "w1": "W1 distance",
}


@dataclass(frozen=True)
class Samples(Rows):
    """A series of values, timed by the run's clock. NaN is a lost probe."""

    value: Floats

    @property
    def known(self) -> Floats:
        return self.value[~np.isnan(self.value)]

    @property
    def quantiles(self) -> Floats:
        """Return the quantile of the known values at each of `SHARES`."""
        return np.quantile(self.known, SHARES)


@dataclass(frozen=True)
class Quantity:
    """Something that both the run and the trace measure: the round trip, or the rate in one direction."""

    key: str
    title: str
    unit: str
    run_label: str
    """The source of the run's values, such as "Emulated" or "Planned"."""
    run: Samples
    trace: Samples
    meanwhile: Samples
    """The part of the trace that falls within the run's time."""

    @property
    def ceiling(self) -> float:
        """Return an upper limit for the axes, so that one stray probe does not flatten the rest."""
        return (
            1.1 * max(float(np.quantile(samples.known, 0.999)) for samples in (self.run, self.trace)) or 1.0
        )

    @property
    def span(self) -> tuple[float, float]:
        """Return the limits of the distribution's axis."""
        least = min(float(samples.known.min()) for samples in (self.run, self.trace))
        p99 = max(float(np.quantile(samples.known, 0.99)) for samples in (self.run, self.trace))
        return 0.9 * least, 1.1 * p99 or 1.0


class Overlay:
    """A recording compared with one flow of a run, as `spacenet report --against` shows it."""

    def __init__(self, inputs: ReportInputs, path: Path) -> None:
        if inputs.ranking:
            raise InputError(
                f"--against takes one run, not a comparison. Give one such as {inputs.runs[0].path}."
            )
        if inputs.flow is None:
            raise InputError("--against needs a flow, and the run has none. Plan it with `flows`.")
        self.name = path.name
        self.flow = inputs.flow
        self.notes: list[str] = []
        self._run = inputs.runs[0]
        self._start_unix_s = self._run.world.constellation.start.timestamp()
        access = self._run.world.scenario.access
        has_slots = bool(access.hold_ms or access.level_ms)
        self._slot_s = access.slot_s if has_slots else STARLINK_SLOT_S
        self._offset_s = access.slot_offset_s if has_slots else STARLINK_OFFSET_S
        self._recording = read_recording(path, self.notes)
        self._trace_s = self._recording.time_s + self._trace_start_s()
        self.quantities = [*self._round_trips(), *self._rates()]

    @cached_property
    def record(self) -> dict[str, Any]:
        """Return the content of against.json. An error is the run's figure minus the trace's."""
        record = {
            "trace": self.name,
            "source": self.flow[0],
            "destination": self.flow[1],
            "notes": self.notes,
        }
        return {**record, **{quantity.key: self._compared(quantity) for quantity in self.quantities}}

    @property
    def has_meanwhile(self) -> bool:
        return any("trace_meanwhile" in self.record[quantity.key] for quantity in self.quantities)

    def table(self, quantity: Quantity) -> list[list[str]]:
        """Return the table that compares one quantity, as text cells with the header row first."""
        compared = self.record[quantity.key]
        columns = {
            quantity.run_label: compared["run"],
            "Trace": compared["trace"],
            "Error": compared["error"],
        }
        if "trace_meanwhile" in compared:
            columns |= {
                "Trace meanwhile": compared["trace_meanwhile"],
                "Error then": compared["error_meanwhile"],
            }
        rows = [
            [label, *(_cell(key, figures, title) for title, figures in columns.items())]
            for key, label in _LABELS.items()
            if key in compared["run"] or key in compared["error"]
        ]
        return [[f"{quantity.title} ({quantity.unit})", *columns], *rows]

    def _trace_start_s(self) -> float:
        """Return when the trace begins, on the run's clock.

        A trace that was made at another time is moved by whole slots, so that the slot boundaries line up.
        """
        recording, start = self._recording, self._run.world.constellation.start
        if recording.start_unix_s is None:
            self.notes.append("The trace has no date, so it starts with the run, and its slots are unknown")
            return 0.0
        after_s = recording.start_unix_s - self._start_unix_s
        if self._is_in_run(recording.time_s + after_s).sum() >= LEAST_SAMPLES:
            return after_s
        began = instant_text(start + timedelta(seconds=round(after_s, 3))).replace("000Z", "Z")
        self.notes.append(
            f"The trace began at {began}, and is not of the run's time. It is moved by whole slots of "
            f"{words.span(self._slot_s)}, so only the boundaries and the distributions can agree"
        )
        # The trace is made to begin just before the run, unless it is too short to spare a slot.
        return after_s % self._slot_s - self._slot_s * (recording.duration_s > 2 * self._slot_s)

    def _is_in_run(self, time_s: Floats) -> Bools:
        return (time_s >= 0) & (time_s < self._run.world.scenario.duration_s)

    def _quantity(self, names: tuple[str, str, str], label: str, run: Samples, trace: Samples) -> Quantity:
        if not len(run.known):
            raise InputError(
                f"{self._run.path}: {words.flow_name(self.flow)} never got through, so there is "
                "nothing to compare. "
                "Give another --flow, or another run."
            )
        return Quantity(*names, label, run, trace, trace.only(self._is_in_run(trace.time_s)))

    def _round_trips(self) -> Iterator[Quantity]:
        recording = self._recording
        if recording.rtt_ms is not None or (
            recording.up.rate_mbps is None and recording.down.rate_mbps is None
        ):
            trace = Samples(self._trace_s, recording.round_trips_ms("to compare with a run", LEAST_REPLIES))
            label, probes = self._probes()
            if len(probes) > 1 and np.median(np.diff(probes.time_s)) > COARSEST_INTERVAL_S + 1e-6:
                self.notes.append("To see the run's spikes, make it with --set measure.ping.interval=10ms")
            if recording.loss is None:
                self.notes.append(
                    "The trace lists no lost probe and no sequence number, so its loss is unknown"
                )
            yield self._quantity(("rtt_ms", "Round trip", "ms"), label, probes, trace)

    def _probes(self) -> tuple[str, Samples]:
        """Return a label and the run's best round trips: emulated, else expected, else planned."""
        run, flow = self._run, self.flow
        if len(pings := run.pings.get(flow, NO_PROBES)):
            idle = outside_transfers(pings, run)
            if LEAST_REPLIES <= len(idle) < len(pings):
                self.notes.append(
                    f"The run's {len(pings) - len(idle):,} probes during transfers are left out"
                )
                pings = idle
            return "Emulated", Samples(pings.time_s, pings.rtt_ms)
        if flow in run.expected:
            return "Expected", Samples(*run.expected[flow])
        self.notes.append(
            "The flow has no probes and no terminal, so the run's round trip is propagation alone"
        )
        return "Planned", Samples(run.world.times_s, 2 * run.paths([flow])[flow].one_way_ms)

    def _rates(self) -> Iterator[Quantity]:
        stations, (source, destination) = self._run.world.scenario.stations, self.flow
        is_terminal = [name in stations and stations[name].role == "terminal" for name in self.flow]
        up = (destination, source) if is_terminal == [False, True] else self.flow
        directions = (("down", self._recording.down, (up[1], up[0])), ("up", self._recording.up, up))
        for name, recorded, ends in directions:
            if recorded.rate_mbps is not None:
                iperf = self._run.iperf.get(ends, NO_SECONDS)
                run = Samples(iperf.time_s, iperf.mbps) if len(iperf) else self._planned_rates[ends]
                names = (f"{name}_mbps", f"Rate {name}, to {ends[1]}", "Mbit/s")
                trace = _each_second(Samples(self._trace_s, recorded.rate_mbps))
                yield self._quantity(names, "iperf3" if len(iperf) else "Planned", run, trace)

    @cached_property
    def _planned_rates(self) -> dict[Flow, Samples]:
        """Return the rate of the path's slowest link in each direction. It is 0 where there is no path."""
        run, world, flow = self._run, self._run.world, self.flow
        steps = np.arange(0, len(world.times_s), -(-len(world.times_s) // _MOST_RATE_STEPS))
        paths = run.paths([flow])[flow].paths
        rates_mbps = np.zeros((len(steps), 2))
        for row, step in enumerate(steps.tolist()):
            if nodes := world.with_ends(paths[step], world.scenario.flow_pairs.index(flow)):
                hops, links = np.array(list(pairwise(nodes))), run.links(step)
                keys = link_keys(np.sort(hops, axis=1))
                hop_mbps = links.rate_mbps[(link_keys(links.ends) == keys[:, None]).argmax(axis=1)]
                rates_mbps[row] = np.where(hops[:, :1] < hops[:, 1:], hop_mbps, hop_mbps[:, ::-1]).min(axis=0)
        forward, reverse = (Samples(world.times_s[steps], mbps) for mbps in rates_mbps.T)
        return {flow: forward, (flow[1], flow[0]): reverse}

    def _compared(self, quantity: Quantity) -> dict[str, Any]:
        """Return one quantity's entry in against.json: the run's figures, the trace's, and the errors."""
        recording, is_rtt = self._recording, quantity.key == "rtt_ms"
        run = self._figures(quantity.run, is_rtt, is_dated=True)
        compared: dict[str, Any] = {"run_from": quantity.run_label.lower(), "run": run}
        parts = {"": (quantity.trace, recording)}
        if LEAST_REPLIES <= len(quantity.meanwhile.known) < 0.9 * len(quantity.trace.known):
            parts["_meanwhile"] = (quantity.meanwhile, recording.only(self._is_in_run(self._trace_s)))
        for suffix, (samples, part) in parts.items():
            trace = self._figures(samples, is_rtt, is_dated=recording.start_unix_s is not None)
            if is_rtt:
                trace["loss_percent"] = None if part.loss is None else round(100 * part.loss, 3)
            errors = {key: _difference(value, trace[key]) for key, value in run.items() if key != "samples"}
            errors["w1"] = round(w1_ms(quantity.run.value, samples.value), 3)
            compared |= {f"trace{suffix}": trace, f"error{suffix}": errors}
        return compared

    def _figures(self, samples: Samples, is_rtt: bool, *, is_dated: bool) -> Figures:
        percentiles = np.percentile(samples.known, [50, 5, 95]).tolist()
        figures: Figures = {
            "samples": len(samples),
            **dict(zip(("median", "p5", "p95"), percentiles, strict=True)),
        }
        if is_rtt:
            slots = slot_figures(
                self._start_unix_s + samples.time_s, samples.value, self._slot_s, self._offset_s
            )
            figures["loss_percent"] = 100 * float(np.isnan(samples.value).mean())
            at_boundaries = {"shift": slots.shift_ms, "spike": slots.spike_ms, "midway": slots.midway_ms}
            figures |= at_boundaries if is_dated else dict.fromkeys(at_boundaries)
        return {key: value and round(value, 3) for key, value in figures.items()}


def _each_second(rates: Samples) -> Samples:
    """Average rates over each second, as a run does. Means over shorter times would spread more."""
    rates = rates.only(~np.isnan(rates.value))
    seconds, second_index = np.unique(np.floor(rates.time_s + 1e-6), return_inverse=True)
    return Samples(seconds, np.bincount(second_index, rates.value) / np.bincount(second_index))


def _difference(run: float | None, trace: float | None) -> float | None:
    return None if run is None or trace is None else round(run - trace, 3)


def _cell(key: str, figures: Figures, column: str) -> str:
    if key not in figures:
        return ""
    value, decimals = figures[key], {"samples": 0, "loss_percent": 2, "w1": 2}.get(key, 1)
    is_signed = column.startswith("Error") and key != "w1" and value is not None
    return f"{value:+z,.{decimals}f}" if is_signed else words.number(value, decimals)
