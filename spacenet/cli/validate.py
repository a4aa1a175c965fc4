from spacenet.cli import options
from spacenet.common.memory import require_room_for_libraries


def validate(
    source: options.ScenarioArgument,
    elements: options.Elements = None,
    algorithm: options.AlgorithmName = None,
    duration: options.Duration = None,
    assignments: options.Assignments = None,
) -> None:
    """Check a scenario and the files that it names, and estimate the cost of planning it."""
    require_room_for_libraries()
    from spacenet.cli.plan_text import accounts_line
    from spacenet.cli.terminal import warn
    from spacenet.planning.estimate import estimate_plan
    from spacenet.planning.timeline import load_world
    from spacenet.topology.link_file import LinkFile
    from spacenet.topology.registry import find_algorithm

    scenario = options.scenario_from(source, elements, algorithm, duration, assignments)
    link_chooser = find_algorithm(scenario)
    world, _ = load_world(scenario, algorithm=scenario.topology.algorithm)
    if isinstance(link_chooser, LinkFile):
        link_chooser.match(world.constellation)
    estimate = estimate_plan(scenario, world.constellation, scenario.topology.algorithm)
    estimate.require_room()
    for warning in world.warnings:
        warn(warning)
    if scenario.constellation.elements or scenario.constellation.select:
        print(accounts_line(world.constellation.accounts(), scenario.constellation.source))
    for note in world.notes:
        print(note)
    print(estimate)
    kind = "synthetic satellites" if world.constellation.synthetic else "satellites"
    counts = {kind: world.nodes.satellites, "stations": len(scenario.stations), "flows": len(world.flows)}
    listed = ", ".join(f"{name}: {count:,}" for name, count in counts.items())
    print(f"{source} is valid ({listed}, steps: {len(world.times_s):,})")
