"""A user's own function, written `file.py:function`."""

import contextlib
import sys
import traceback
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

from spacenet.errors import InputError, choices

T = TypeVar("T")


class UserCode:
    """A function from a user's file, whose failures are told as errors in that file."""

    def __init__(self, path: Path, function: str, what: str, parameters: str) -> None:
        """`what` it is and the `parameters` that it must take are for messages."""
        self.path, self.function = path, function
        self._what, self._parameters = what, parameters
        try:
            self.source = path.read_bytes()
            """As it was run: the file may be edited before the run folder takes its copy."""
        except OSError as error:
            raise InputError(f"{path}: cannot read the {what}: {error.strerror}.") from None
        # A name of our own, so that a file called `random.py` replaces nothing.
        module = sys.modules[f"spacenet_plugin_{path.stem}"] = ModuleType(f"spacenet_plugin_{path.stem}")
        module.__file__ = str(path)
        vars(module)["print"] = lambda *values, **options: print(*values, **{"file": sys.stderr, **options})
        self.call(
            "on loading",
            lambda: exec(compile(self.source, str(path), "exec", dont_inherit=True), vars(module)),
        )
        self.target: Any = getattr(module, function, None)
        if not callable(self.target):
            own = [
                name
                for name, value in vars(module).items()
                if callable(value) and getattr(value, "__module__", None) == module.__name__
            ]
            hint = choices(function, own) if own else f"Add `def {function}({parameters}):` to it."
            raise InputError(f"{path} has no function called {function!r}. {hint}")

    def error(self, when: str, problem: str) -> InputError:
        return InputError(f"{self._what.capitalize()} {self.path.name}:{self.function}, {when}: {problem}")

    def call(self, when: str, work: Callable[[], T]) -> T:
        with self.running(when):
            return work()

    def place(self, frames: Iterable[traceback.FrameSummary]) -> str:
        """The last of these that is in the user's file, on a line of its own."""
        own = [one for one in frames if one.filename == str(self.path)]
        return f"\n  {self.path}, line {own[-1].lineno}: {own[-1].line}" if own else ""

    @contextlib.contextmanager
    def running(self, when: str, redirect: bool = True) -> Iterator[None]:
        """Its prints go to stderr, clear of the results, and it can import the modules beside it."""
        folder, no_bytecode = str(self.path.parent), sys.dont_write_bytecode
        sys.path.append(folder)
        # Under sudo, cached bytecode would be root's files in the user's folder.
        sys.dont_write_bytecode = True
        try:
            with contextlib.redirect_stdout(sys.stderr) if redirect else contextlib.nullcontext():
                yield
        except (Exception, SystemExit) as error:
            raise self.error(when, self._describe(error)) from error
        finally:
            sys.dont_write_bytecode = no_bytecode
            with contextlib.suppress(ValueError):
                sys.path.remove(folder)

    def _describe(self, error: BaseException) -> str:
        text = f"it raised {type(error).__name__}: {error}".removesuffix(": ")
        if place := self.place(traceback.extract_tb(error.__traceback__)):
            return text + place
        if isinstance(error, TypeError):
            count = "two arguments" if "," in self._parameters else "one argument"
            return f"{text}. It must take {count}: {self._parameters}."
        return text
