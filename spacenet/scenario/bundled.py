"""This module finds the scenarios, access profiles and presets that ship with SpaceNet."""

from pathlib import Path
from typing import Literal

_PACKAGE = Path(__file__).resolve().parent.parent


def bundled(folder: Literal["configs", "profiles", "topologies"]) -> dict[str, Path]:
    """Return the path of each YAML file in `folder`, by the file's name without its suffix.

    A wheel carries the files inside the package, and a checkout has them beside it.
    """
    root = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent
    return {path.stem: path for path in sorted((root / folder).glob("*.yaml"))}
