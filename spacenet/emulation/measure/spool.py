"""Keeps a run's growing records on disk, so that its memory does not grow with its length.

The summary needs every probe and every sample, for exact medians and to match slow probes with stalls. The
run folder's tables cannot serve, because they are rounded. So each series is a `Spool`, and all the spools
of a run share one temporary file, which costs one descriptor however many flows there are.
"""

import os
import struct
import tempfile
import threading
import weakref
from collections.abc import Iterator, Sequence

import numpy as np

from spacenet.common.arrays import Floats
from spacenet.errors import RunError

_BATCH_RECORDS = 128
"""Records go to disk this many at a time, and at least as many of the latest stay in memory."""
_DISK_FOLDER = "/var/tmp"
"""Many systems keep /tmp in memory."""

SpoolRecord = tuple[float, ...]


class SpoolFile:
    """A temporary file with no name, so that even a killed run leaves nothing. Threads may share it."""

    def __init__(self) -> None:
        self._descriptor = -1
        self._reserved_bytes = 0
        self._lock = threading.Lock()
        is_disk_usable = "TMPDIR" not in os.environ and os.access(_DISK_FOLDER, os.W_OK)
        self._folder = _DISK_FOLDER if is_disk_usable else None

    def reserve(self, size_bytes: int) -> int:
        """Return the offset of a new region of the file. The first call makes the file."""
        with self._lock:
            if not self._reserved_bytes:
                try:
                    file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115 - `close` closes it
                except OSError as error:
                    raise self._cannot_write(error) from None
                self._descriptor = file.fileno()
                self._close_file = weakref.finalize(self, file.close)
            self._reserved_bytes += size_bytes
            return self._reserved_bytes - size_bytes

    def write(self, offset: int, data: bytes) -> None:
        try:
            while data:
                written = os.pwrite(self._descriptor, data, offset)
                offset, data = offset + written, data[written:]
        except OSError as error:
            raise self._cannot_write(error) from None

    def read(self, offset: int, size_bytes: int) -> bytes:
        return os.pread(self._descriptor, size_bytes, offset)

    def close(self) -> None:
        if self._descriptor >= 0:
            self._descriptor = -1
            self._close_file()

    def _cannot_write(self, error: OSError) -> RunError:
        return RunError(
            f"Cannot keep the measurements in {self._folder or 'the temporary folder'}: {error.strerror}. "
            "Free some space, or set TMPDIR to another folder."
        )


class Spool:
    """A list of records that each hold the same number of floats. One thread at a time may use it."""

    def __init__(self, file: SpoolFile, fields: int) -> None:
        self._file = file
        self._fields = fields
        self._format = struct.Struct(f"{fields}d")
        self._batch_bytes = _BATCH_RECORDS * self._format.size
        self._latest = bytearray()
        self._records_on_disk = 0
        self._region_offsets: list[int] = []
        """Region n holds 2**n batches, so that this list stays short."""

    def __len__(self) -> int:
        return self._records_on_disk + len(self._latest) // self._format.size

    def append(self, record: Sequence[float]) -> None:
        self._latest += self._format.pack(*record)
        if len(self._latest) >= 2 * self._batch_bytes:
            self._move_batch_to_disk()

    def __getitem__(self, index: int) -> SpoolRecord:
        self._check(index)
        if index < self._records_on_disk:
            return self._format.unpack(self._file.read(self._file_offset(index), self._format.size))
        return self._format.unpack_from(self._latest, (index - self._records_on_disk) * self._format.size)

    def __setitem__(self, index: int, record: Sequence[float]) -> None:
        self._check(index)
        if index < self._records_on_disk:
            self._file.write(self._file_offset(index), self._format.pack(*record))
        else:
            self._format.pack_into(self._latest, (index - self._records_on_disk) * self._format.size, *record)

    def __iter__(self) -> Iterator[SpoolRecord]:
        for batch in self._batches():
            yield from self._format.iter_unpack(batch)

    def columns(self) -> Floats:
        """Read every record back, and return an array with a row for each field."""
        return np.frombuffer(b"".join(self._batches())).reshape(-1, self._fields).T

    def _check(self, index: int) -> None:
        if not 0 <= index < len(self):
            raise IndexError(index)

    def _batches(self) -> Iterator[bytes]:
        for first in range(0, self._records_on_disk, _BATCH_RECORDS):
            yield self._file.read(self._file_offset(first), self._batch_bytes)
        yield bytes(self._latest)

    def _move_batch_to_disk(self) -> None:
        """Write the oldest batch in memory to the file. If that fails, the spool still holds every record."""
        regions = len(self._region_offsets)
        if self._records_on_disk == (2**regions - 1) * _BATCH_RECORDS:
            self._region_offsets.append(self._file.reserve(2**regions * self._batch_bytes))
        self._file.write(self._file_offset(self._records_on_disk), bytes(self._latest[: self._batch_bytes]))
        del self._latest[: self._batch_bytes]
        self._records_on_disk += _BATCH_RECORDS

    def _file_offset(self, index: int) -> int:
        region = (index // _BATCH_RECORDS + 1).bit_length() - 1
        records_before_region: int = (2**region - 1) * _BATCH_RECORDS
        return self._region_offsets[region] + (index - records_before_region) * self._format.size
