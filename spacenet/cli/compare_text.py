"""Prints a comparison of topology algorithms: the winner first, then the table and what its columns mean."""

from pathlib import Path
from typing import Any

from spacenet.cli.plan_text import cap_lines, period_line, print_warnings, report_hint, satellites_line
from spacenet.cli.terminal import note
from spacenet.experiments.comparison import BOUND

_COLUMNS_EXPLAINED = """\
`delay` is the mean, and `p95` the 95th percentile. `hops` counts the nodes between a flow's two ends.
`stretch` is the delay divided by the time that light would take along the ground.
`link` is the mean rate of a path's links, and `bottleneck` the rate of its slowest.
`links lost` counts the links between satellites that went down, and `path changes` is for one flow."""


def print_comparison(record: dict[str, Any], folder: Path, suffix: str) -> None:
    """Print the file `comparison.SUFFIX`. With CSV or JSON, all else goes to stderr."""
    say = print if suffix == "txt" else note
    if verdict := _verdict(record["algorithms"]):
        say(f"{verdict}\n")
    print((folder / f"comparison.{suffix}").read_text(encoding="utf-8"), end="")
    if suffix == "txt":
        print(_COLUMNS_EXPLAINED)
    say("\n".join(["", satellites_line(record), period_line(record), *record["notes"], *cap_lines(record)]))
    print_warnings(record["warnings"])
    say(f"\nTables, figures and a run folder for each algorithm: {folder}")
    say(report_hint(folder))


def _verdict(ranked_rows: list[dict[str, Any]]) -> str:
    """Return a line that names the algorithm with the least delay, or nothing if none has a path."""
    rows = [row for row in ranked_rows if row["algorithm"] != BOUND and row["one_way_ms"] is not None]
    if not rows:
        return ""
    delay = f"{rows[0]['one_way_ms']:.2f}"
    best = [row for row in rows if f"{row['one_way_ms']:.2f}" == delay]
    verdict = f"Least mean delay: {' and '.join(row['algorithm'] for row in best)}, {delay} ms one way."
    if rest := rows[len(best) :]:
        verdict += f" Next: {rest[0]['algorithm']}, {rest[0]['one_way_ms']:.2f} ms."
    # The means leave outages out, so the least delay alone could mislead.
    if rows[0]["no_path_percent"] > min(row["no_path_percent"] for row in rows):
        outage = f"{rows[0]['no_path_percent']:.2f}% of the time"
        verdict += f" But {rows[0]['algorithm']} has no path {outage}, which is more than another has."
    return verdict
