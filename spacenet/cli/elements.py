import json
from typing import Annotated, Any

import typer


def elements(
    source: Annotated[str, typer.Argument(metavar="SOURCE", help="A path, a URL or celestrak:GROUP.")],
    start: Annotated[
        str | None,
        typer.Option("--start", metavar="TIME", help="Judge decay at this time. Default: the median epoch."),
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Show what a source of orbital elements holds."""
    from spacenet.cli.terminal import note, warn
    from spacenet.orbits.survey import survey

    found = survey(source, start)
    for text in found["notes"]:
        note(text)
    for text in found["warnings"]:
        warn(text)
    if as_json:
        print(json.dumps(found, indent=2))
    else:
        _print_survey(found)


def _print_survey(found: dict[str, Any]) -> None:
    from spacenet.cli.terminal import print_table

    print(f"{found['source']}: {found['format']}")
    print(f"{found['read']:,} read = {found['used']:,} used + {found['read'] - found['used']:,} dropped")
    for reason, count in found["dropped"].items():
        print(f"  {count:,} {reason} (first: {found['first_dropped'][reason]})")
    print("Epochs from {first} to {last}".format(**found["epochs"]))
    print(f"Positions checked at {found['start']}\n")
    rows = [
        [
            str(index),
            f"{shell['satellites']:,}",
            f"{shell['inclination_deg']:.2f}",
            f"{shell['altitude_km']:,}",
        ]
        for index, shell in enumerate(found["shells"], 1)
    ]
    if others := found["used"] - sum(shell["satellites"] for shell in found["shells"]):
        rows.append(["none", f"{others:,}", "-", "-"])
    print_table(["shell", "satellites", "inclination_deg", "altitude_km"], rows)
