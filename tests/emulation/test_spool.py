"""Tests that the measurements' records go to disk and come back as they were."""

import errno
import os
import tracemalloc

import pytest

from spacenet.emulation.machines.interface import Load
from spacenet.emulation.measure.load import LoadLog
from spacenet.emulation.measure.spool import Spool, SpoolFile
from spacenet.emulation.measure.transfer_run import Second, SecondLog
from spacenet.errors import RunError


@pytest.mark.parametrize("count", [0, 1, 255, 256, 257, 5000])
def test_spools_that_share_a_file_each_behave_as_a_list(count):
    file = SpoolFile()
    pairs = [(Spool(file, fields), [], fields) for fields in (1, 2, 5)]
    for number in range(count):
        for spool, expected, fields in pairs:
            record = tuple(number + field / 7 for field in range(fields))
            spool.append(record)
            expected.append(record)
            if number % 5 == 0:
                spool[number // 3] = expected[number // 3] = (-number,) * fields
    for spool, expected, fields in pairs:
        assert list(spool) == [spool[index] for index in range(len(spool))] == expected
        assert spool.columns().shape == (fields, count)
        assert list(map(tuple, spool.columns().T)) == expected
        with pytest.raises(IndexError):
            spool[count]


def test_the_load_log_takes_no_more_memory_as_it_grows_and_still_knows_its_start():
    log = LoadLog(SpoolFile())
    tracemalloc.start()
    try:
        for second in range(20_000):
            log.add(second, Load(second, (0.0,), 0.5 * (second >= 3), (0.5 * (second >= 3),)))
            log.add_traffic(second, [{"packets": 9, "mbps": 1, "rate_mbps": 1}])
            log.add_drops(second, (0, 1), second)
        _, peak_bytes = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak_bytes < 100_000
    assert log.shortage(2, 3).is_hypervisors
    assert log.shortage(3, 4, hops=()) is None
    assert "dropped 7 packets" in log.shortage(6.5, 6.5, {(0, 1)}).evidence
    assert log.shortage(6.5, 6.5, {(1, 0)}) is None


def test_a_transfers_seconds_keep_their_types():
    seconds = [Second(0.5, 1.5, 2.5), Second(1.5, 0.0, 2.5, 0, 0.25, 12)] * 200
    log = SecondLog(SpoolFile())
    for second in seconds:
        log.append(second)
    assert repr(list(log)) == repr(seconds)


def test_a_full_disk_is_an_error_that_loses_no_record(monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    spool = Spool(SpoolFile(), 1)
    for number in range(255):
        spool.append((number,))
    monkeypatch.setattr(os, "pwrite", refuse)
    with pytest.raises(RunError, match="No space left on device"):
        spool.append((255,))
    assert spool.columns()[0].tolist() == list(range(256))
