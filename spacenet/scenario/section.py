"""What every part of the schema shares."""

from pydantic import BaseModel, ConfigDict

KeyPath = tuple[str | int, ...]


class Section(BaseModel):
    """A mapping in a scenario. Fields carry their unit (`duration_s`); aliases give the YAML key."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True)


class KeyProblem(ValueError):
    """Raised by a check that spans several keys, to point at the one to fix, relative to its section."""

    def __init__(self, path: KeyPath, message: str) -> None:
        super().__init__(message)
        self.path = path
