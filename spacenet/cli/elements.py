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

    contents = survey(source, start)
    for text in contents["notes"]:
        note(text)
    for text in contents["warnings"]:
        warn(text)
    if as_json:
        print(json.dumps(contents, indent=2))
    else:
        _print_survey(contents)


def _print_survey(contents: dict[str, Any]) -> None:
    from spacenet.cli.terminal import print_table

    print(f"{contents['source']}: {contents['format']}")
    read, used = contents["read"], contents["used"]
    print(f"{read:,} read = {used:,} used + {read - used:,} dropped")
    for reason, count in contents["dropped"].items():
        print(f"  {count:,} {reason} (first: {contents['first_dropped'][reason]})")
    print("Epochs from {first} to {last}".format(**contents["epochs"]))
    print(f"Positions checked at {contents['start']}\n")
    rows = [
        [
            str(index),
            f"{shell['satellites']:,}",
            f"{shell['inclination_deg']:.2f}",
            f"{shell['altitude_km']:,}",
        ]
        for index, shell in enumerate(contents["shells"], 1)
    ]
    if in_no_shell := contents["used"] - sum(shell["satellites"] for shell in contents["shells"]):
        rows.append(["none", f"{in_no_shell:,}", "-", "-"])
    print_table(["shell", "satellites", "inclination_deg", "altitude_km"], rows)
