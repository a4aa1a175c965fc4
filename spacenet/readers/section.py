"""Every part of the schema shares this base class, and these errors that point at a key.

They are here because the readers need them too and may not import `spacenet.scenario`: a `Station` is a
`Section`, and the YAML reader records the line of each key in an `Origin`.
"""

from dataclasses import dataclass, field
from typing import Any

from pydantic import BaseModel, ConfigDict

from spacenet.errors import InputError

KeyPath = tuple[str | int, ...]
"""The keys and list indices that lead to a value, such as `("events", 0, "at")`."""


class Section(BaseModel):
    """A section is a mapping in a scenario.

    A field's name carries its unit (`duration_s`), and its alias is the key in YAML (`duration`).
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)


class KeyProblem(ValueError):
    """A check that spans several keys raises this to name the key to fix, by its path within the section."""

    def __init__(self, path: KeyPath, message: str) -> None:
        super().__init__(message)
        self.path = path


def as_list(value: Any) -> Any:
    """Return a list or tuple as it is, and wrap a single value in a list."""
    return value if isinstance(value, list | tuple) else [value]


@dataclass
class Origin:
    """An origin records the file and line that each key came from, so that an error can point at the key."""

    file: str = "scenario"
    lines: dict[KeyPath, int] = field(default_factory=dict)
    overridden: set[KeyPath] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)
    """The notes say what loading decided for the user, such as which city a name means."""

    def rename(self, renamed: dict[KeyPath, KeyPath]) -> None:
        """Move what is recorded of keys to their new names. Only the last part of each path may change."""
        changed = {old: new[-1] for old, new in renamed.items() if old != new}

        def moved(path: KeyPath) -> KeyPath:
            return tuple(changed.get(path[: depth + 1], part) for depth, part in enumerate(path))

        if changed:
            self.lines = {moved(path): line for path, line in self.lines.items()}
            self.overridden = set(map(moved, self.overridden))

    def describe(self, path: KeyPath, problem: str) -> str:
        key = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in path).lstrip(".")
        problem = problem if problem.endswith((".", "?")) else problem + "."
        return ": ".join(part for part in (self._place(path), key, problem) if part)

    def error(self, path: KeyPath, problem: str) -> InputError:
        return InputError(self.describe(path, problem))

    def is_overridden(self, path: KeyPath) -> bool:
        return any(path[:length] in self.overridden for length in range(1, len(path) + 1))

    def _place(self, path: KeyPath) -> str:
        prefixes = [path[:length] for length in range(len(path), 0, -1)]
        if self.is_overridden(path):
            return f"{self.file}, as set on the command line"
        # Where the file has one mapping in place of a list of one, the recorded path has no index.
        if any(part == 0 and path[: depth + 1] not in self.lines for depth, part in enumerate(path)):
            prefixes.insert(0, tuple(part for part in path if part != 0))
        line = next((self.lines[prefix] for prefix in prefixes if prefix in self.lines), None)
        return f"{self.file}, line {line}" if line else self.file
