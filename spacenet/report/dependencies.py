"""Files that other packages ship, read when a report is written."""

from importlib import metadata
from pathlib import Path

from spacenet.errors import HostError


def packaged(distribution: str, name: str) -> bytes:
    """Found without importing the package, whose own code we do not need."""
    try:
        return Path(str(metadata.distribution(distribution).locate_file(name))).read_bytes()
    except (metadata.PackageNotFoundError, OSError):
        raise HostError(
            f"Reports need {name} from the Python package {distribution}, and it is missing. Install "
            "SpaceNet again, with its dependencies."
        ) from None
