"""This module loads and runs a user's own function, which a scenario names as `file.py:function`."""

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
    """This wraps a function from a user's file, and reports its failures as errors in that file."""

    def __init__(self, path: Path, function: str, what: str, parameters: str) -> None:
        """Run the file at `path`, and find `function` in it.

        `what` names the kind of plug-in, and `parameters` lists what the function must take. Both are used
        only in messages.
        """
        self.path, self.function = path, function
        self._what, self._parameters = what, parameters
        try:
            self.source = path.read_bytes()
            """This is the source as it was run. The file may be edited before the run folder takes its copy.
            """
        except OSError as error:
            raise InputError(f"{path}: cannot read the {what}: {error.strerror}.") from None
        # The module's name gets a prefix, so that a file called `random.py` replaces no real module.
        module = sys.modules[f"spacenet_plugin_{path.stem}"] = ModuleType(f"spacenet_plugin_{path.stem}")
        module.__file__ = str(path)
        vars(module)["print"] = lambda *values, **options: print(*values, **{"file": sys.stderr, **options})
        self.call(
            "on loading",
            lambda: exec(compile(self.source, str(path), "exec", dont_inherit=True), vars(module)),
        )
        self.target: Any = getattr(module, function, None)
        if not callable(self.target):
            defined_names = [
                name
                for name, value in vars(module).items()
                if callable(value) and getattr(value, "__module__", None) == module.__name__
            ]
            hint = (
                choices(function, defined_names)
                if defined_names
                else f"Add `def {function}({parameters}):` to it."
            )
            raise InputError(f"{path} has no function called {function!r}. {hint}")

    def error(self, when: str, problem: str) -> InputError:
        return InputError(f"{self._what.capitalize()} {self.path.name}:{self.function}, {when}: {problem}")

    def call(self, when: str, work: Callable[[], T]) -> T:
        with self.running(when):
            return work()

    def place(self, frames: Iterable[traceback.FrameSummary]) -> str:
        """Return a line of text that points at the last of the frames in the user's file, if any is in it."""
        user_frames = [frame for frame in frames if frame.filename == str(self.path)]
        return (
            f"\n  {self.path}, line {user_frames[-1].lineno}: {user_frames[-1].line}" if user_frames else ""
        )

    @contextlib.contextmanager
    def running(self, when: str, redirect: bool = True) -> Iterator[None]:
        """Run the user's code in this context, which turns its exceptions into errors that name its file.

        The code can import the modules beside it. With `redirect`, its output goes to stderr, clear of the
        results.
        """
        folder = str(self.path.parent)
        no_bytecode = sys.dont_write_bytecode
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
