"""Draws the figures of `spacenet report --against`, which compare a run with a recording."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from spacenet.report.against import Overlay, Quantity
from spacenet.report.figures import style
from spacenet.report.inputs import SHARES

_HEIGHT_IN = 2.6


def overlay_figures(overlay: Overlay, duration_s: float) -> Iterator[tuple[str, Figure]]:
    for quantity in overlay.quantities:
        name = "round-trip" if quantity.key == "rtt_ms" else f"rate-{quantity.key.partition('_')[0]}"
        yield f"against-{name}", _over_time(quantity, overlay.name, duration_s)
        w1 = overlay.record[quantity.key]["error"]["w1"]
        yield f"against-{name}-distribution", _distribution(quantity, overlay.name, w1)


def _over_time(quantity: Quantity, trace_name: str, duration_s: float) -> Figure:
    figure, axes = style.new_axes(_HEIGHT_IN, "Time (s)", f"{quantity.title} ({quantity.unit})")
    for samples, colour, label in (
        (quantity.meanwhile, style.BLUE, f"Trace: {trace_name}"),
        (quantity.run, style.VERMILLION, quantity.run_label),
    ):
        size, alpha = (2.0, 0.6) if len(samples) > 2000 else (3.5, 0.8)
        axes.plot(
            samples.time_s, samples.value, ".", color=colour, ms=size, alpha=alpha, mew=0, rasterized=True
        )
        axes.plot([], [], ".", color=colour, label=label)
    axes.set(xlim=(0, duration_s), ylim=(0, quantity.ceiling))
    return style.add_legend(figure, axes)


def _distribution(quantity: Quantity, trace_name: str, w1: float) -> Figure:
    figure, axes = style.new_axes(_HEIGHT_IN, f"{quantity.title} ({quantity.unit})", "Share of samples (%)")
    trace, run = quantity.trace.quantiles, quantity.run.quantiles
    axes.plot(trace, 100 * SHARES, color=style.BLUE, label=f"Trace: {trace_name}")
    axes.plot(run, 100 * SHARES, color=style.VERMILLION, ls="dashed", label=quantity.run_label)
    axes.fill_betweenx(
        100 * SHARES, trace, run, color=style.GREY, alpha=0.2, lw=0, label=f"W1 = {w1:,.2f} {quantity.unit}"
    )
    axes.set(xlim=quantity.span, ylim=(0, 101))
    return style.add_legend(figure, axes)
