from spacenet.cli import options
from spacenet.common.memory import require_room_for_libraries


def plan(
    source: options.ScenarioArgument,
    elements: options.Elements = None,
    algorithm: options.AlgorithmName = None,
    duration: options.Duration = None,
    assignments: options.Assignments = None,
    out: options.Out = None,
) -> None:
    """Work out links and paths. No root, no packets."""
    require_room_for_libraries()
    from spacenet import api
    from spacenet.cli.plan_text import print_plan
    from spacenet.cli.terminal import show_progress

    scenario = options.scenario_from(source, elements, algorithm, duration, assignments)
    with show_progress() as progress:
        planned = api.plan(scenario, out=out or True, progress=progress)
    assert planned.folder is not None
    print_plan(planned.summary, planned.folder)
