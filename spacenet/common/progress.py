"""Long work reports its progress to its caller through this callback, and does not print."""

from collections.abc import Callable

Progress = Callable[[str, int, int], None]
"""The callback gets the name of a stage, the units of work done, and the units in all."""


def no_progress(stage: str, done: int, total: int) -> None:
    """Ignore the progress. This is the default for callers that do not show it."""
