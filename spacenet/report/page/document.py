"""Assembles the report page from its templates, styles, scripts and data."""

from base64 import b64encode
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import jinja2

from spacenet.experiments.comparison import Record
from spacenet.experiments.metrics import COLUMNS, columns_of
from spacenet.experiments.routing_comparison import legend, table_cells
from spacenet.report import words
from spacenet.report.against import Overlay
from spacenet.report.assets import COAST_CREDIT, chart_library
from spacenet.report.inputs import ReportInputs
from spacenet.report.load import transfer_outcomes
from spacenet.report.page import load_tables, verdict
from spacenet.report.page.packing import Data, json_text
from spacenet.report.page.plan_data import plan_data
from spacenet.report.page.result_data import overlay_data, result_data
from spacenet.report.page.selection import PageSelection
from spacenet.version import __version__

_PAGE_FOLDER = Path(__file__).parent
_STYLES = ("theme", "layout", "controls", "map", "charts", "tables")
_PARTS = ("heading", "verdict", "drops", "transfers", "flows")
_SCRIPTS = (
    *("data", "view", "orbits", "network", "projections", "backdrop", "load", "map", "pointer"),
    *("marks", "plots", "series", "charts", "comparison", "against", "clock", "panels", "follow", "main"),
)
"""The scripts are listed in the order in which they depend on each other."""


@dataclass(frozen=True)
class PagePlan:
    """The page's data about the plan. It is the costly part, so a server keeps it while results grow."""

    selection: PageSelection
    data: Data


def make_plan(inputs: ReportInputs) -> PagePlan:
    selection = PageSelection(inputs.runs, inputs.flow)
    return PagePlan(selection, plan_data(inputs, selection))


def make_results(inputs: ReportInputs, plan: PagePlan) -> Data:
    """Return the page's data about the results, with the HTML of the parts that state them."""
    notes = list(plan.selection.notes)
    data = result_data(plan.selection, inputs.runs, notes)
    run, ranking = inputs.runs[0], inputs.ranking
    context = {
        "run": run,
        "ranking": ranking,
        "summary": ranking.record if ranking else run.summary,
        "scenario": run.world.scenario,
        "start": run.world.constellation.start,
        "thinned": notes,
        "cards": [] if ranking else verdict.cards(run),
        "orbits": verdict.orbits_card(run),
        "columns": columns_of(ranking.record["algorithms"][0]) if ranking else COLUMNS,
        "cautions": verdict.comparison_cautions(ranking) if ranking else verdict.cautions(run),
        "command": ranking.repeat_command() if ranking else verdict.repeat_command(run),
        "table": (verdict.delay_table if ranking else verdict.flow_table)(inputs.runs, plan.selection.flows),
        "transfers": transfer_outcomes(run),
        "transfer_table": load_tables.transfer_table(run),
        "drops": load_tables.drop_counts(run),
        "link_table": load_tables.link_table(run),
    }
    parts = {name: _render(f"{name}.html", **context).strip() for name in _PARTS}
    return {**data, "thinned": notes, "html": parts}


def page_html(
    inputs: ReportInputs,
    plan: PagePlan,
    results: Data,
    stamps: Data | None = None,
    overlay: Overlay | None = None,
) -> str:
    """Return the whole page. Given `stamps`, the page polls the server that it came from for new results."""
    data = {key: value for key, value in results.items() if key != "html"}
    data["against"] = overlay and overlay_data(overlay)
    return _render(
        "page.html",
        overlay=overlay,
        has_tracks=bool(plan.selection.world.motion.courses),
        name=inputs.runs[0].summary["name"],
        parts=results["html"],
        data=json_text({"plan": plan.data, "results": data, "stamps": stamps}),
        styles=[chart_library("uplot.min.css"), *(_read_asset(f"styles/{name}.css") for name in _STYLES)],
        scripts=[
            chart_library("uplot.iife.min.js"),
            *(_read_asset(f"scripts/{name}.js") for name in _SCRIPTS),
        ],
        coast_credit=COAST_CREDIT,
    )


def routings_html(record: Record, folder: Path) -> str:
    """Return the page of a comparison of routings, with the figures that its folder holds."""
    pictures = [
        (figure["title"], folder / "figures" / Path(figure["png"]).name) for figure in record["figures"]
    ]
    return _render(
        "routings.html",
        record=record,
        table=table_cells(record),
        legend=legend(record),
        figures=[(title, b64encode(png.read_bytes()).decode()) for title, png in pictures if png.is_file()],
        styles=[_read_asset(f"styles/{name}.css") for name in ("theme", "layout", "tables")],
    )


def waiting_html(reason: str) -> str:
    return _render("waiting.html", reason=reason, styles=[_read_asset("styles/theme.css")])


def _read_asset(name: str) -> str:
    return (_PAGE_FOLDER / name).read_text(encoding="utf-8")


def _render(template: str, **context: object) -> str:
    return _environment().get_template(template).render(version=__version__, words=words, **context)


@cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.FileSystemLoader(_PAGE_FOLDER / "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
