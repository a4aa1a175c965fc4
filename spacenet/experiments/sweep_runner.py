"""Runs a sweep's points on every core, and saves each as it ends, so that a sweep can be resumed."""

import contextlib
import json
import multiprocessing
import os
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path

from spacenet.common.progress import Progress
from spacenet.common.subprocesses import process_pool
from spacenet.errors import RunError, SpaceNetError
from spacenet.experiments.comparison import Record
from spacenet.experiments.remote import PlanRunner, input_files, run_remotely
from spacenet.experiments.runner import compare_plans
from spacenet.experiments.sweep import SweepPoint
from spacenet.results.folder import RunFolder
from spacenet.results.writing import write_json

POINTS_FOLDER = "points"
_MARK = f"{POINTS_FOLDER}/sweep"


def is_sweep(path: Path) -> bool:
    return os.path.isfile(path / _MARK)


def open_sweep(out: Path | None, name: str) -> RunFolder:
    """Claim a new or empty folder for a sweep, or reopen the folder of an earlier sweep."""
    if out is not None and is_sweep(out):
        # A sweep that was killed may have left part of a file.
        for partial in (*out.glob("*.partial"), *out.glob(f"{POINTS_FOLDER}/*.partial")):
            with contextlib.suppress(OSError):
                partial.unlink()
        return RunFolder(out, [])
    folder = RunFolder.claim(out, name)
    folder.write(_MARK, "Each file here is one comparison of a sweep, named by a digest of its inputs.\n")
    (folder.path / "summary.json").unlink()
    return folder


def kept_records(points: Sequence[SweepPoint], folder: RunFolder) -> dict[str, Record]:
    """Return the saved record of each point that has one, by digest. A damaged file counts as not run."""
    records = {}
    for point in points:
        with contextlib.suppress(OSError, ValueError):
            record = json.loads((folder.path / _file(point)).read_bytes())
            if isinstance(record, dict) and {"algorithms", "warnings", "notes"} <= set(record):
                records[point.digest] = record
    return records


def run_points(
    points: Sequence[SweepPoint],
    folder: RunFolder,
    jobs: int | None,
    progress: Progress,
    cluster: PlanRunner | None = None,
) -> list[Record]:
    """Run the points that have no saved record, and return the record of every point.

    A record is what comparison.json would hold, without the bound.
    """
    records = kept_records(points, folder)
    waiting = list({point.digest: point for point in points if point.digest not in records}.values())
    if waiting:
        progress("Comparing", 0, len(waiting))
        results = (
            run_remotely(cluster, _compare, waiting, _point_files) if cluster else _run_locally(waiting, jobs)
        )
        with contextlib.closing(results):
            for done, (index, record) in enumerate(results, 1):
                records[waiting[index].digest] = record
                write_json(folder, _file(waiting[index]), record)
                progress("Comparing", done, len(waiting))
    return [records[point.digest] for point in points]


def _run_locally(points: Sequence[SweepPoint], jobs: int | None) -> Generator[tuple[int, Record], None, None]:
    with _workers(min(jobs or _cores(), len(points))) as pool:
        index_of = {pool.submit(_compare, point): index for index, point in enumerate(points)}
        for future in as_completed(index_of):
            yield index_of[future], future.result()


def _point_files(point: SweepPoint) -> list[Path]:
    return [path for variant in point.variants for path in input_files(variant.scenario)]


def _file(point: SweepPoint) -> str:
    return f"{POINTS_FOLDER}/{point.digest}.json"


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def _workers(count: int) -> Iterator[ProcessPoolExecutor]:
    """Yield a pool of processes, and kill them on leaving, so that an interruption need not wait for them."""
    pool = process_pool(count)
    earlier_children = set(multiprocessing.active_children())
    try:
        yield pool
    except BrokenProcessPool:
        raise RunError(
            "A process of the sweep was killed, perhaps for want of memory. Run the command again with the "
            "same --out and fewer --jobs."
        ) from None
    finally:
        for worker in set(multiprocessing.active_children()) - earlier_children:
            worker.kill()
        pool.shutdown(cancel_futures=True)


def _compare(point: SweepPoint) -> Record:
    try:
        return compare_plans(point.variants, point.constellation).record([])
    except SpaceNetError as error:
        raise type(error)(f"With {point.label}: {error}") from None
