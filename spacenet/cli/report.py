import contextlib
import json
from pathlib import Path
from typing import Annotated, Any

import typer

from spacenet.cli.verb import Verb
from spacenet.errors import InputError, Interrupted, choices

RunArgument = Annotated[
    Path, typer.Argument(metavar="RUN", help="A folder that plan, emulate or compare wrote.")
]
At = Annotated[
    str | None,
    typer.Option("--at", metavar="TIME", help="Such as 30s, or a date and time. Default: the start."),
]

_FIGURE_FORMATS = ("png", "svg", "pdf")


class ReportCommand(Verb):
    """Lets the `--figures` of `report` stand without a value, which Typer cannot declare."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        following = [*args[1:], "-"]
        completed = [
            "--figures=png" if word == "--figures" and _is_no_format(next_word) else word
            for word, next_word in zip(args, following, strict=False)
        ]
        return super().parse_args(ctx, completed)


def report(
    run: RunArgument,
    serve: Annotated[
        bool, typer.Option("--serve", help="Follow the run in a browser as it goes on.")
    ] = False,
    port: Annotated[
        int, typer.Option("--port", min=0, max=65535, metavar="N", help="For --serve. 0 takes a free one.")
    ] = 0,
    figures: Annotated[
        list[str] | None,
        typer.Option("--figures", metavar="[FORMATS]", help="Also draw figures: png (default), svg, pdf."),
    ] = None,
    flow: Annotated[
        str | None, typer.Option("--flow", metavar="A:B", help="The flow to show. Default: the first.")
    ] = None,
    at: At = None,
    out: Annotated[
        Path | None, typer.Option("--out", metavar="FILE", help="The page. Default: RUN/report.html.")
    ] = None,
    against: Annotated[
        Path | None,
        typer.Option(
            "--against",
            metavar="TRACE",
            help="Lay a recording over the flow: ping -D, IRTT, CSV or Mahimahi.",
        ),
    ] = None,
) -> None:
    """Write a page that shows a run: map, charts and verdict."""
    formats = _formats(figures or [])
    if serve and (formats or out):
        raise InputError("--serve writes no file. Run it without --figures and --out, or leave it out.")
    if serve and against:
        raise InputError("--against is for a written page. Leave out --serve.")
    if port and not serve:
        raise InputError("--port is for --serve. Add --serve, or leave it out.")
    if serve:
        _serve(run, flow, at, port)
    else:
        _write(run, flow, at, out or run / "report.html", formats, against)


def _is_no_format(word: str) -> bool:
    """Return whether the word after `--figures` is another option or the run folder, and not its value."""
    return word.startswith("-") or (word.lower() not in _FIGURE_FORMATS and Path(word).is_dir())


def _formats(arguments: list[str]) -> list[str]:
    formats = list(
        dict.fromkeys(word.strip().lower() for argument in arguments for word in argument.split(","))
    )
    for word in formats:
        if word not in _FIGURE_FORMATS:
            raise InputError(f"--figures: {word!r} is not a format. {choices(word, _FIGURE_FORMATS)}")
    return formats


def _write(
    run: Path, flow: str | None, at: str | None, page: Path, formats: list[str], against: Path | None
) -> None:
    from spacenet.cli.terminal import note, print_table, warn
    from spacenet.report.against import Overlay
    from spacenet.report.inputs import open_inputs, routings_record
    from spacenet.report.output import write_folder, write_page
    from spacenet.report.page.document import make_plan, make_results, page_html, routings_html

    if not (flow or at or against) and (record := routings_record(run)):
        write_page(page, routings_html(record, run))
        files = [run / figure[kind] for figure in record["figures"] for kind in formats if kind in figure]
        print(page, *files, sep="\n")
        return
    inputs = open_inputs(run, flow, at)
    overlay = Overlay(inputs, against) if against else None
    plan = make_plan(inputs)
    results = make_results(inputs, plan)
    write_page(page, page_html(inputs, plan, results, overlay=overlay))
    if results["thinned"]:
        note(f"The page is thinned. It shows {'; '.join(results['thinned'])}.")
    if overlay:
        write_folder(page.parent, {"against.json": json.dumps(overlay.record, indent=2) + "\n"})
        for text in overlay.notes:
            note(f"{text}.")
        for header, *rows in map(overlay.table, overlay.quantities):
            print_table(header, rows)
            print()
        print(page.parent / "against.json")
    print(page)
    if formats:
        from spacenet.report.figures.writing import write_figures

        written, warnings = write_figures(inputs, page.parent / "figures", formats, overlay)
        print(*written, sep="\n")
        for warning in warnings:
            warn(warning)


def _serve(run: Path, flow: str | None, at: str | None, port: int) -> None:
    from spacenet.cli.terminal import note
    from spacenet.report.serve import LivePage, ReportServer
    from spacenet.results.records import NotPlannedYet

    live_page = LivePage(run, flow, at)
    with contextlib.suppress(NotPlannedYet):
        live_page.results()
    with ReportServer(live_page, port) as server, contextlib.suppress(Interrupted):
        print(server.url, flush=True)
        note(f"Following {run}. Press Ctrl-C to stop.")
        server.serve_forever()
