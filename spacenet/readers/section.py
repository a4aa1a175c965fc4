"""What every part of the schema shares: the base class, and errors that point at a key."""

from dataclasses import dataclass, field
from typing import Any

from pydantic import BaseModel, ConfigDict

from spacenet.errors import InputError

KeyPath = tuple[str | int, ...]


class Section(BaseModel):
    """A mapping in a scenario. Fields carry their unit (`duration_s`); aliases give the YAML key."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)


class KeyProblem(ValueError):
    """Raised by a check that spans several keys, to point at the one to fix, relative to its section."""

    def __init__(self, path: KeyPath, message: str) -> None:
        super().__init__(message)
        self.path = path


def as_list(value: Any) -> Any:
    """For keys that take one value or a list of them."""
    return value if isinstance(value, list | tuple) else [value]


@dataclass
class Origin:
    """The file and line that each key of a scenario came from, so that an error can point at it."""

    file: str = "scenario"
    lines: dict[KeyPath, int] = field(default_factory=dict)
    overridden: set[KeyPath] = field(default_factory=set)
    notes: list[str] = field(default_factory=list)
    """What was decided for the user on the way, such as which city a name means."""

    def rename(self, renamed: dict[KeyPath, KeyPath]) -> None:
        """Follow keys to their new names. Each new path differs from the old in its last part alone."""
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
        # Where one mapping stands for a list of one, the file has no index.
        if any(part == 0 and path[: depth + 1] not in self.lines for depth, part in enumerate(path)):
            prefixes.insert(0, tuple(part for part in path if part != 0))
        line = next((self.lines[prefix] for prefix in prefixes if prefix in self.lines), None)
        return f"{self.file}, line {line}" if line else self.file
