"""This module runs a user's own algorithm, which a scenario names as `file.py:function`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from spacenet.common.user_code import UserCode
from spacenet.topology.window import Window


class Plugin(UserCode):
    """This is a user's algorithm. It is loaded afresh for each run, so its globals last for one run."""

    def __init__(self, path: Path, function: str) -> None:
        super().__init__(path, function, "algorithm", "window")

    def __call__(self, window: Window) -> Any:
        with self.running(f"at {window.time_s:g} s"):
            chosen = self.target(window)
            # A generator does its work, and raises, only as it is read.
            return list(chosen) if isinstance(chosen, Iterator) else chosen
