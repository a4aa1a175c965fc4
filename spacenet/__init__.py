"""Real packets across a moving LEO constellation, on one machine.

The names in `__all__` are the public interface (docs/reference/api.md). Every submodule is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from spacenet.errors import HostError, InputError, RunError, SpaceNetError
from spacenet.version import __version__ as __version__

if TYPE_CHECKING:
    from spacenet.api import Network, Plan, Results, Scenario, Window, emulate, load_scenario, plan, read_run

__all__ = [
    "HostError",
    "InputError",
    "Network",
    "Plan",
    "Results",
    "RunError",
    "Scenario",
    "SpaceNetError",
    "Window",
    "emulate",
    "load_scenario",
    "plan",
    "read_run",
]


def __getattr__(name: str) -> Any:
    """The interface loads on first use, because NumPy and numba would slow `spacenet --help` tenfold."""
    if name not in __all__:
        raise AttributeError(f"module 'spacenet' has no attribute {name!r}")
    return getattr(importlib.import_module("spacenet.api"), name)
