from spacenet.cli import options


def plan(
    source: options.ScenarioArgument,
    elements: options.Elements = None,
    algorithm: options.AlgorithmName = None,
    duration: options.Duration = None,
    assignments: options.Assignments = None,
    out: options.Out = None,
) -> None:
    """Work out links and paths. No root, no packets."""
    from spacenet.cli.plan_text import print_flows, print_heading
    from spacenet.cli.terminal import show_progress
    from spacenet.planning.timeline import make_timeline
    from spacenet.results.folder import RunFolder
    from spacenet.results.writing import write_plan

    scenario = options.scenario_from(source, elements, algorithm, duration, assignments)
    folder = RunFolder.claim(out, scenario.name)
    try:
        with show_progress() as progress:
            summary = write_plan(folder, make_timeline(scenario, progress=progress), progress)
    finally:
        folder.release_if_unused()
    print_heading(summary)
    print_flows(summary)
    print(f"\nRun folder: {folder.path}")
