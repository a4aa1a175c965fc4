"""Runs plans on other machines, with the files that their scenarios name."""

import io
import pickle
import tempfile
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

from spacenet.errors import SpaceNetError
from spacenet.scenario.network import LINK_KINDS, split_plugin
from spacenet.scenario.schema import Scenario

T = TypeVar("T")
Job = TypeVar("Job")


class PlanRunner(Protocol):
    """Runs jobs on other machines, as a cluster does."""

    def run_each(self, function: Callable[[Any], T], jobs: Sequence[Any]) -> Iterator[tuple[int, T]]: ...


def input_files(scenario: Scenario) -> Iterator[Path]:
    """Yield the files that planning reads, apart from the constellation's.

    Every other file was read when the scenario was loaded.
    """
    models = (scenario.links.of(kind).model for kind in LINK_KINDS)
    for name in (scenario.topology.algorithm, *models, scenario.emulation.routing):
        if plugin := split_plugin(name):
            yield Path(plugin[0])
    if scenario.topology.algorithm == "file" and scenario.topology.path:
        yield Path(scenario.topology.path)
    for station in scenario.stations.values():
        yield from map(Path, filter(None, (station.trace, station.track.file if station.track else None)))


def run_remotely(
    runner: PlanRunner,
    function: Callable[[Job], T],
    jobs: Sequence[Job],
    files: Callable[[Job], Iterable[Path]],
) -> Generator[tuple[int, T], None, None]:
    """Run the jobs on other machines, and yield each job's index and result as it finishes."""
    parcels = [
        _Parcel(function, pickle.dumps(job), {str(path): path.read_bytes() for path in files(job)})
        for job in jobs
    ]
    for index, result in runner.run_each(_run_parcel, parcels):
        yield index, pickle.loads(result)


class _Parcel(NamedTuple):
    """A job with its files. It stays pickled, so that only the process that runs it loads the planner."""

    function: Callable[[Any], Any]
    job: bytes
    files: dict[str, bytes]


def _run_parcel(parcel: _Parcel) -> bytes:
    """Run a job on this machine, and return its pickled result.

    An input file that is missing or different here is put in a temporary folder. That folder's name is then
    removed from the result and from any error.
    """
    with tempfile.TemporaryDirectory(prefix="spacenet-plan-") as folder:
        moved = [path for path, content in parcel.files.items() if not _holds(Path(path), content)]
        for path in moved:
            Path(folder + path).parent.mkdir(parents=True, exist_ok=True)
            Path(folder + path).write_bytes(parcel.files[path])

        def local_path(text: str) -> str:
            return folder + text if text in moved or text.rpartition(":")[0] in moved else text

        job = pickle.loads(parcel.job)
        try:
            result = parcel.function(_rewritten(job, local_path) if moved else job)
        except SpaceNetError as error:
            raise type(error)(str(error).replace(folder, "")) from None
        return pickle.dumps(_rewritten(result, lambda text: text.replace(folder, "")) if moved else result)


def _holds(path: Path, content: bytes) -> bool:
    return path.is_file() and path.read_bytes() == content


def _rewritten(value: Any, rewrite: Callable[[str], str]) -> Any:
    """Return a deep copy of `value` in which every string has been passed through `rewrite`."""
    texts: list[str] = []

    class Writer(pickle.Pickler):
        """Sets aside each text that changes."""

        def persistent_id(self, item: Any) -> int | None:
            if type(item) is not str or (text := rewrite(item)) == item:
                return None
            texts.append(text)
            return len(texts) - 1

    class Reader(pickle.Unpickler):
        """Puts the changed texts in."""

        def persistent_load(self, index: int) -> str:
            return texts[index]

    Writer(buffer := io.BytesIO()).dump(value)
    return Reader(io.BytesIO(buffer.getvalue())).load()
