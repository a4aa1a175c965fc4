"""Takes things down in such a way that one step's failure neither skips the other steps nor gets lost."""

import contextlib
from collections.abc import Callable
from typing import ParamSpec, TypeVar

P = ParamSpec("P")
T = TypeVar("T")


class Teardown:
    """Runs its steps from last to first, as an ExitStack does, but returns their errors and raises none."""

    def __init__(self) -> None:
        self._steps: list[Callable[[], object]] = []

    def callback(self, step: Callable[P, object], *arguments: P.args, **keywords: P.kwargs) -> None:
        self._steps.append(lambda: step(*arguments, **keywords))

    def enter_context(self, manager: contextlib.AbstractContextManager[T]) -> T:
        entered = manager.__enter__()
        self.callback(manager.__exit__, None, None, None)
        return entered

    def run(self) -> list[BaseException]:
        errors = []
        while self._steps:
            try:
                self._steps.pop()()
            except BaseException as error:
                errors.append(error)
        return errors
