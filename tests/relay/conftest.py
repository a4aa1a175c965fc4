"""Compiles the relay with the sanitizers, which end it at any bad access, leak or undefined behaviour."""

import sys
from functools import partial
from pathlib import Path

import pytest

from spacenet.emulation.dataplane.relay.build import SOURCES, compile_program
from tests.relay.simulation import Simulation

# The address sanitizer of older compilers can collide with a program that is loaded at a random address.
CHECKED = ["-O1", "-Wall", "-Wextra", "-Werror", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
CHECKED += ["-fno-pie", "-no-pie"]


@pytest.fixture(scope="session")
def compile_checked(tmp_path_factory):
    if sys.platform != "linux":
        pytest.skip("the relay is for Linux")

    def compiled(sources, *flags):
        program = tmp_path_factory.mktemp("relay") / "program"
        compile_program(sources, program, [*CHECKED, *flags])
        return program

    return compiled


@pytest.fixture(scope="session")
def simulation(compile_checked):
    """Return what makes a `Simulation` from the fields of `LinkSettings`."""
    replaced = {"main.c", "clock.c", "io.c", "sleep.c"}
    sources = [source for source in SOURCES.glob("*.c") if source.name not in replaced]
    return partial(Simulation, compile_checked([Path(__file__).with_name("simulator.c"), *sources]))
