"""Says which runs netem cannot serve, or can serve only slowly. checks.py says what a machine offers."""

import numpy as np

from spacenet.common.arrays import Bools
from spacenet.links.models import link_model
from spacenet.planning.timeline import Timeline
from spacenet.scenario.network import LINK_KINDS
from spacenet.scenario.schema import Scenario

MOST_NETEM_LINKS = 2000
"""`auto` takes the relay for a run with more live links than this.

netem's time to make and to remove a run's links grows with the square of their number. Making 900 took 4 s.
Making 3,600 took 36 s, and removing them blocked the host's networking for 19 s. At this limit the two come
to about 20 s, at twice the limit to over a minute, and at 10,000 links to six minutes.
"""
_SAMPLED_LENGTHS_KM = np.geomspace(100, 50_000, 32)


def wanted_shaper(scenario: Scenario) -> str:
    """Return `netem`, `relay`, or `auto` if either would do. Refuse netem where it cannot do the job."""
    if not (problem := _beyond_netem(scenario)):
        return scenario.emulation.shaper
    if scenario.emulation.shaper == "netem":
        raise scenario.error(("emulation", "shaper"), problem)
    return "relay"


def live_link_count(timeline: Timeline, live: Bools) -> int:
    """Return the most links that join live nodes at the run's first, middle or last step."""
    last_step = len(timeline.world.times_s) - 1
    steps = {0, last_step // 2, last_step}
    return max(int(live[timeline.links(step).ends].all(axis=1).sum()) for step in steps)


def slow_netem_warning(link_count: int) -> str:
    """Return the warning for a run that asks for netem, and has more than `MOST_NETEM_LINKS` links."""
    return (
        f"With {link_count:,} links, netem may take minutes to set up, and removing them holds up this "
        f"machine's own networking. Above {MOST_NETEM_LINKS:,} links, emulation.shaper=auto takes the relay."
    )


def _beyond_netem(scenario: Scenario) -> str | None:
    """Return what the scenario asks that only the relay can do, and the fix. Return None if nothing."""
    if scenario.timed_terminals:
        return "netem cannot follow a terminal's timetable. Use auto"
    if scenario.emulation.serialisation:
        return "only the relay adds emulation.serialisation. Use auto, or remove that key"
    if scenario.emulation.seed is not None and _has_random_loss(scenario):
        return "netem cannot repeat its random loss by emulation.seed. Use auto, or remove the seed"
    return None


def _has_random_loss(scenario: Scenario) -> bool:
    """Return whether a link's model loses packets at random. No event or command adds any such loss."""
    return any(link_model(scenario, kind).loss_share(_SAMPLED_LENGTHS_KM).any() for kind in LINK_KINDS)
