"""Spreads the hundreds of link changes of a large re-plan over many steps."""

import math
from collections.abc import Collection
from typing import NamedTuple

from spacenet.emulation.dataplane.state import Link, LinkState, Phase

# Making a link takes about 5 ms, and a change in the background makes every router flood and recompute.
# With 907 routers on two cores, this many fit a step of one second.
_NEW_LINKS_A_STEP, _BACKGROUND_CHANGES_A_STEP = 12, 10


class UpcomingLink(NamedTuple):
    """This is a link whose planned lifetime has yet to begin."""

    steps_left: int
    link: Link
    state: LinkState


def links_to_prepare(
    upcoming: list[UpcomingLink], existing: Collection[Link], step_s: float
) -> dict[Link, LinkState]:
    """Return the upcoming links that should exist now.

    They are those that exist already or cannot wait, and at each new step a share of the others.
    `step_s` is 0 for a change between steps.
    """
    states: dict[Link, LinkState] = {}
    missing = []
    for planned in upcoming:
        if planned.link in existing or planned.steps_left == 1:
            states.setdefault(planned.link, planned.state)
        elif step_s:
            missing.append(planned)
    # Links are made at twice the pace needed, so that half of the time is still in hand.
    pace = math.ceil(sum(2 / planned.steps_left for planned in missing))
    share = max(math.ceil(_NEW_LINKS_A_STEP * min(step_s, 1)), pace)
    # Spare links go first, since they have an adjacency to form.
    missing.sort(key=lambda planned: (planned.state.phase is Phase.DOWN, planned.steps_left, planned.link))
    for planned in missing[:share]:
        states.setdefault(planned.link, planned.state)
    return states


def links_to_keep_down(
    background: list[Link], was_up: Collection[Link], ending: Collection[Link], is_new_step: bool
) -> list[Link]:
    """Return which of these background links, all within their planned lifetime, are to have no carrier.

    A few links are brought up at each step after their lifetime begins, and a few are taken down at each step
    before it ends.
    """
    allowance = _BACKGROUND_CHANGES_A_STEP if is_new_step else 0
    down = [link for link in background if link not in was_up]
    coming_up = [link for link in down if link not in ending][:allowance]
    going_down = [link for link in background if link in ending and link in was_up]
    return [*set(down) - set(coming_up), *going_down[: allowance - len(coming_up)]]
