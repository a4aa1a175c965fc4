"""A `Router` subclass says whether it runs daemons, or leaves that to follow from its threads."""

import pytest

from spacenet.emulation.routing import ROUTERS, router_class
from spacenet.emulation.routing.router import Router


def test_the_built_in_protocols_run_daemons():
    assert {name for name in ROUTERS if router_class(name).runs_daemons} == {"ospf", "isis", "bird"}


@pytest.mark.parametrize(
    ("declared", "runs_daemons"),
    [
        ({}, False),
        ({"threads_a_node": 2}, True),
        ({"threads_a_node": 0}, False),
        ({"runs_daemons": True}, True),
        ({"runs_daemons": False, "threads_a_node": 2}, False),
    ],
)
def test_threads_imply_daemons_unless_the_class_says_otherwise(declared, runs_daemons):
    subclass = type("Declared", (Router,), declared)
    assert subclass.runs_daemons is runs_daemons
    assert type("Inherited", (subclass,), {}).runs_daemons is runs_daemons
