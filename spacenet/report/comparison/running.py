"""Plans a scenario once for each algorithm, and writes the comparison's folder."""

from collections.abc import Sequence

import numpy as np

from spacenet.orbits.constellation import Constellation
from spacenet.planning.timeline import load_world, make_timeline
from spacenet.progress import Progress, no_progress
from spacenet.report.comparison import tables
from spacenet.report.comparison.bound import bound_samples
from spacenet.report.comparison.entrants import BOUND, Entrant
from spacenet.report.comparison.figures import write_figures
from spacenet.report.comparison.result import Comparison, Record
from spacenet.report.comparison.samples import Samples, samples_of
from spacenet.results.folder import RunFolder
from spacenet.results.writing import Summary, write_plan


def compare(entrants: Sequence[Entrant], folder: RunFolder, progress: Progress = no_progress) -> Record:
    """Returns what comparison.json holds. That file comes last, as the sign that the rest is whole."""
    world, schedule = load_world(entrants[0].scenario)
    samples, summaries = {}, {}
    for entrant in entrants:
        samples[entrant.name], summaries[entrant.name] = _run(entrant, world.constellation, folder, progress)
    known_ms = np.fmin.reduce([one.one_way_ms for one in samples.values()])
    samples[BOUND] = bound_samples(world, schedule, known_ms, progress)
    comparison = Comparison(world, samples, summaries)
    record = comparison.record(write_figures(comparison, folder))
    folder.write("flows.csv", tables.flows_csv(comparison))
    folder.write("churn.csv", tables.churn_csv(comparison))
    folder.write("comparison.txt", tables.as_text(record) + tables.flows_text(comparison))
    folder.write("comparison.csv", tables.as_csv(record))
    folder.write("comparison.json", tables.as_json(record))
    return record


def _run(
    entrant: Entrant, constellation: Constellation, parent: RunFolder, progress: Progress
) -> tuple[Samples, Summary]:
    def report(stage: str, done: int, total: int) -> None:
        progress(f"{entrant.name}: {stage.lower()}", done, total)

    timeline = make_timeline(entrant.scenario, constellation=constellation, progress=report)
    summary = write_plan(RunFolder.claim(parent.path / entrant.name, entrant.name), timeline)
    # The empty file that claimed the parent would make it look like a run. Its first result now holds it.
    (parent.path / "summary.json").unlink(missing_ok=True)
    return samples_of(timeline), summary
