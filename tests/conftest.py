"""This file sets up what every test shares. CONTRIBUTING.md explains the markers and the tiers."""

import gc
import os
import socket

import pytest


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Hide the imported modules from the garbage collector, whose scans would double pytest's start-up."""
    gc.disable()
    try:
        return (yield)
    finally:
        gc.freeze()
        gc.enable()


def pytest_collection_modifyitems(items):
    """Skip the tests that are marked `packets`, unless root runs them."""
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        return
    for item in items:
        if item.get_closest_marker("packets"):
            item.add_marker(pytest.mark.skip(reason="needs root: run `sudo scripts/test`"))


@pytest.fixture(scope="session", autouse=True)
def no_downloads(tmp_path_factory):
    """Keep every test away from CelesTrak and the user's cache. Downloads go to a closed local port."""
    with socket.socket() as closed, pytest.MonkeyPatch.context() as patch:
        closed.bind(("127.0.0.1", 0))
        patch.setenv("SPACENET_CELESTRAK_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        patch.setenv("SPACENET_CACHE", str(tmp_path_factory.mktemp("downloads")))
        patch.setenv("no_proxy", "127.0.0.1,localhost")
        yield
