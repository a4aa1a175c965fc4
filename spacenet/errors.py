"""These are the errors that users see. Each message names the cause and the fix."""

import difflib
from collections.abc import Iterable


class SpaceNetError(Exception):
    """This is the base class of every error that SpaceNet raises on purpose."""


class InputError(SpaceNetError):
    """A scenario, a file or an argument is wrong. The command exits with status 2."""


class HostError(SpaceNetError):
    """This machine cannot do what was asked. The command exits with status 2."""


class RunError(SpaceNetError):
    """A run started and then failed. The command exits with status 1."""


class Interrupted(BaseException):
    """A signal ended the command. This is no Exception, so that no handler mistakes it for a fault and goes
    on.
    """


def choices(given: str, valid: Iterable[str], most: int = 20) -> str:
    """Return the end of an error message: the nearest valid word, then all of them if there are few."""
    words = list(valid)
    near = difflib.get_close_matches(given, words, n=1)
    hint = f"Did you mean {near[0]!r}? " if near else ""
    return (hint + (f"Valid choices: {', '.join(words)}." if len(words) <= most else "")).strip()


def install_hint(package: str) -> str:
    return f"Run `sudo scripts/install`, or: sudo apt-get install --no-install-recommends {package}"


def missing_program(name: str, package: str) -> str:
    return f"The program {name} is missing. {install_hint(package)}"


def error_text(error: BaseException) -> str:
    """Return an error's message. One that is not ours gets its type too, as it may say little without."""
    return str(error) if isinstance(error, SpaceNetError) else f"{type(error).__name__}: {error}"
