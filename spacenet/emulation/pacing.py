"""Spreads the hundreds of link changes of a large re-plan over many steps."""

import math
from collections.abc import Collection
from typing import NamedTuple

from spacenet.emulation.dataplane.state import Link, LinkState, Phase

# Making a link takes about 5 ms, and a change in the background makes every router flood and recompute.
# With 907 routers on two cores, these many fit a step of one second.
_NEW_LINKS_A_STEP, _BACKGROUND_CHANGES_A_STEP = 12, 10


class UpcomingLink(NamedTuple):
    """A link whose planned life has yet to begin."""

    steps_left: int
    link: Link
    state: LinkState


def links_to_prepare(
    upcoming: list[UpcomingLink], existing: Collection[Link], step_s: float
) -> dict[Link, LinkState]:
    """Those that exist already or cannot wait, and at each new step a share of the others.

    `step_s` is 0 for a change between steps.
    """
    states: dict[Link, LinkState] = {}
    missing = []
    for one in upcoming:
        if one.link in existing or one.steps_left == 1:
            states.setdefault(one.link, one.state)
        elif step_s:
            missing.append(one)
    # At twice the pace needed, so that half of the time is still in hand.
    share = max(
        math.ceil(_NEW_LINKS_A_STEP * min(step_s, 1)), math.ceil(sum(2 / one.steps_left for one in missing))
    )
    # Spares first, since they have an adjacency to form.
    for one in sorted(missing, key=lambda one: (one.state.phase is Phase.DOWN, one.steps_left, one.link))[
        :share
    ]:
        states.setdefault(one.link, one.state)
    return states


def links_to_keep_dark(
    background: list[Link], was_up: Collection[Link], ending: Collection[Link], is_new_step: bool
) -> list[Link]:
    """Which of these background links, all within their planned life, are to have no carrier.

    They gain it a few a step after their life begins, and lose it a few a step before it ends.
    """
    allowance = _BACKGROUND_CHANGES_A_STEP if is_new_step else 0
    dark = [link for link in background if link not in was_up]
    coming_up = [link for link in dark if link not in ending][:allowance]
    going_down = [link for link in background if link in ending and link in was_up]
    return [*set(dark) - set(coming_up), *going_down[: allowance - len(coming_up)]]
