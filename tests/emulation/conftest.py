"""This file adds the second try after stolen CPU time, and keeps side-by-side emulations apart."""

import os
import sys

import pytest

from tests.emulation.isolation import use_private_run_folder
from tests.emulation.timing import SecondTry

collect_ignore_glob = [] if sys.platform == "linux" else ["test_*.py"]


def pytest_configure(config):
    if sys.platform == "linux":
        config.pluginmanager.register(SecondTry())


def pytest_runtest_setup(item):
    if item.get_closest_marker("packets") and "PYTEST_XDIST_WORKER" in os.environ and os.geteuid() == 0:
        use_private_run_folder()


@pytest.fixture(scope="module")
def cluster():
    # The rig imports what only Linux has.
    from tests.emulation.cluster_rig import running_cluster

    with running_cluster() as running:
        yield running
