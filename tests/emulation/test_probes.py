"""Tests reading iperf3, predicting rates, blaming the CPU, and refusing senseless measurements."""

import math

import numpy as np
import pytest

import spacenet
from spacenet.emulation.dataplane.state import Direction
from spacenet.emulation.machines.interface import Load
from spacenet.emulation.measure.blame import overlong_queue, stalled_probes, unexplained_delay
from spacenet.emulation.measure.iperf import read_interval
from spacenet.emulation.measure.load import LoadLog
from spacenet.emulation.measure.ping import FlowProbes
from spacenet.emulation.measure.spool import SpoolFile
from spacenet.emulation.measure.throughput import Sender, expected_mbps, queueing_hops
from spacenet.emulation.measure.transfers import (
    check_measurements,
    planned_transfers,
    skipped_tests,
    under_load,
)
from tests.emulation.rig import ring


def chain(*rates_mbps, loss_share=0.0, delay_us=10_000):
    """Return the hops along nodes 0, 1, 2... in a row, and both directions of every link."""
    hops = [(node, node + 1) for node in range(len(rates_mbps))]
    return hops, {
        direction: Direction(delay_us, rate_mbps, loss_share, 10**5, 1)
        for hop, rate_mbps in zip(hops, rates_mbps, strict=True)
        for direction in (hop, hop[::-1])
    }


@pytest.mark.parametrize(
    ("line", "streams", "expected"),
    [
        ("[  5]   1.00-2.00   sec   103 MBytes  863687 Kbits/sec", 1, (1, 1, 863.687, None)),
        ("[  5]   1.00-2.00   sec   103 MBytes  863687 Kbits/sec   12    354 KBytes", 1, (1, 1, 863.687, 12)),
        ("[  5]   1.00-2.00   sec  0.00 Bytes  0.00 Kbits/sec", 1, (1, 1, 0, None)),
        ("[  5]   1.00-2.00   sec   103 MBytes  863687 Kbits/sec", 2, None),
        ("[SUM]   1.00-2.00   sec   206 MBytes  1700000 Kbits/sec", 2, (1, 1, 1700, None)),
        ("[  5]  10.00-10.06  sec  6.10 MBytes  863687 Kbits/sec", 1, None),
        ("[  5]   0.00-10.06  sec   999 MBytes  833000 Kbits/sec     receiver\n", 1, None),
    ],
)
def test_only_the_receivers_whole_seconds_count(line, streams, expected):
    assert read_interval(line, streams) == expected


def test_fair_shares_match_the_textbook_example():
    (first, second), links = chain(10, 6)
    paths = {"long": [first, second], "a": [first], "b": [second], "c": [second]}
    senders = {name: Sender(hops, "cubic") for name, hops in paths.items()}
    senders["shy"] = Sender([first], "cubic", most_mbps=1)
    assert expected_mbps(senders, links, 1514) == {"long": 2, "b": 2, "c": 2, "shy": 1, "a": 7}


def test_udp_keeps_its_rate_and_tcp_gets_what_it_leaves():
    hops, links = chain(20, 20)
    senders = {"tcp": Sender(hops, "cubic"), "udp": Sender(hops[1:], None, 1, 17, 17.5)}
    assert expected_mbps(senders, links, 1514) == {"tcp": 2.5, "udp": 17}


def test_an_overloaded_hop_drops_from_every_udp_sender_alike():
    hops, links = chain(30, 20)
    senders = {"far": Sender(hops, None, 1, 90, 90), "near": Sender(hops[1:], None, 1, 10, 10)}
    # The first hop passes 30 of the 90, so the second is offered 40.
    rates_mbps = expected_mbps(
        {**senders, "tcp": Sender(hops, "bbr"), "lost": Sender([], "bbr")}, links, 1514
    )
    assert rates_mbps == pytest.approx({"far": 15, "near": 5, "tcp": 0, "lost": 0})


def test_random_loss_thins_udp_and_bbr_and_holds_reno_to_mathiss_formula():
    hops, links = chain(1000, loss_share=1e-4, delay_us=25_000)
    mathis_mbps = math.sqrt(1.5 / 1e-4) * 1514 * 8 / 0.05 / 1e6
    assert expected_mbps({0: Sender(hops, "reno", 2)}, links, 1514)[0] == pytest.approx(
        2 * mathis_mbps, rel=0.01
    )
    hops, links = chain(10, 10, loss_share=0.1)
    assert expected_mbps({0: Sender(hops, None, 1, 5, 5.1)}, links, 1514)[0] == pytest.approx(5 * 0.81)
    assert expected_mbps({0: Sender(hops, "bbr")}, links, 1514)[0] == pytest.approx(10 * 0.81)


def test_a_queue_can_stand_only_where_the_path_narrows_or_a_sender_joins():
    hops, links = chain(100, 100, 50, 80, 80)
    assert queueing_hops([Sender(hops, "cubic")], links) == {hops[0], hops[2]}
    assert queueing_hops([Sender(hops, "cubic"), Sender(hops[4:], None)], links) == {*hops[::2]}


def load_log(*samples):
    """Return a log with a sample a second, each of softirq time, the relay's time behind and stolen time."""
    log = LoadLog(SpoolFile())
    for time_s, (softirq_s, behind_s, stolen_s) in enumerate([(0, 0, 0), *samples]):
        log.add(time_s, Load(time_s, (softirq_s, 0), behind_s, stolen_s))
    return log


@pytest.mark.parametrize(
    ("sample", "words"),
    [
        ((0.5, 0.01, 0), None),
        ((0, 0.6, 0), "could not keep up"),
        ((1, 0, 0), "a core"),
        ((0, 0, 0.3), "hypervisor"),
    ],
)
def test_the_cpu_is_blamed_only_when_it_ran_out(sample, words):
    cause = load_log(sample).saturation(0, 1)
    if words is None:
        assert cause is None
    else:
        assert words in cause


def test_a_stall_explains_only_a_delay_of_about_its_own_length():
    log = load_log((0, 0, 0), (0, 0.004, 0), (0, 0.004, 0.03))
    assert log.stall(0.5, 0.6, 0.003) is None
    assert "kept waiting" in log.stall(1.5, 1.6, 0.003)
    assert log.stall(1.5, 1.6, 0.05) is None
    assert "hypervisor" in log.stall(2.5, 2.6, 0.05)


def probes_of(rtts_ms, most_queue_ms=math.nan):
    """Return probes with these round trips, sent within one second and each predicted to take 56 ms."""
    count = len(rtts_ms)
    return FlowProbes(
        np.linspace(0.1, 0.9, count), np.array(rtts_ms), *np.tile([[56], [0], [most_queue_ms]], count)
    )


def test_lost_probes_are_the_cpus_doing_only_if_the_emulator_dropped_packets():
    probes = probes_of([56.1, math.nan] * 10)
    log = load_log((1, 0.5, 0.5))
    loaded = np.zeros(20, bool)
    assert stalled_probes(probes, loaded, log) is None
    log.add_drops(1, (0, 1), 7)
    assert (
        "10 probes were lost or slow while the emulator fell behind" in stalled_probes(probes, loaded, log)[1]
    )


def test_more_queue_than_the_buffers_allow_is_the_machines_doing_even_if_no_counter_shows_it():
    loaded = np.ones(20, bool)
    quiet = load_log((0, 0, 0))
    assert overlong_queue(probes_of([106.0] * 20, 50), loaded, quiet, False) is None
    too_slow = probes_of([106.0, 140.0] * 10, 50)
    assert "34.0 ms longer than the buffers allow" in overlong_queue(too_slow, loaded, quiet, False)[1]
    # A user's own traffic can fill other buffers.
    assert overlong_queue(too_slow, loaded, quiet, True) is None
    assert "kept waiting" in overlong_queue(too_slow, loaded, load_log((0, 0.03, 0)), True)[1]


def test_probes_are_under_load_until_the_buffer_has_emptied_after_even_a_late_transfer():
    scenario = spacenet.load_scenario(
        ring(measure={"iperf": {"at": 10, "duration": 2}}, emulation={"queue": 2})
    )
    times_s = np.array([9.9, 10, 15.9, 16.1, 18.9, 19.1])
    assert under_load(times_s, scenario, np.array([])).tolist() == [0, 1, 1, 0, 0, 0]
    assert under_load(times_s, scenario, np.array([13, 14])).tolist() == [0, 1, 1, 1, 1, 0]


@pytest.mark.parametrize(("error_ms", "warnings"), [(None, 0), (0.3, 0), (25.0, 1)])
def test_round_trips_far_off_the_plan_are_warned_of_even_with_no_known_cause(error_ms, warnings):
    flow = {"source": "a", "destination": "b", "ping": {"idle": {"median_error_ms": error_ms}}}
    assert len(unexplained_delay(flow)) == warnings


def test_a_transfer_is_cut_to_the_run_or_left_out_with_a_warning():
    scenario = spacenet.load_scenario(ring(duration=12.5, measure={"iperf": [{"at": 10}, {"at": 12}]}))
    assert [(transfer.at_s, transfer.duration_s) for transfer in planned_transfers(scenario)] == [(10, 2)]
    assert "iperf3 at 12 s is left out" in skipped_tests(scenario)[0]


def test_many_stations_with_no_flows_do_not_start_thousands_of_probes():
    stations = {f"s{number}": {"lat": 0, "lon": number} for number in range(100)}
    with pytest.raises(spacenet.InputError, match="100 stations with no `flows` make 4,950 flows"):
        check_measurements(spacenet.load_scenario(ring(stations=stations, measure={})))
    check_measurements(spacenet.load_scenario(ring(stations=stations, measure={}, flows=[["s1", "s2"]])))


def test_transfers_whose_rows_could_not_be_told_apart_are_refused():
    tests = [{"at": 0, "congestion": "cubic"}, {"at": 5, "congestion": "bbr"}]
    with pytest.raises(spacenet.InputError, match="two transfers from west to east overlap"):
        check_measurements(spacenet.load_scenario(ring(measure={"iperf": tests})))
    tests[1]["direction"] = "reverse"
    check_measurements(spacenet.load_scenario(ring(measure={"iperf": tests})))


def test_a_kernel_limit_that_cannot_be_read_refuses_no_run(monkeypatch):
    from spacenet.emulation.kernel import limits

    read_text = limits.Path.read_text

    def denied(path, **options):
        if str(path).startswith("/proc/sys/"):
            raise PermissionError
        return read_text(path, **options)

    monkeypatch.setattr(limits.Path, "read_text", denied)
    available = {limit.what: limit.available for limit in limits.limits(limits.RunSize(300_000, 1, 0, 0, 0))}
    assert (
        available["pseudo-terminals"] == available["network namespaces"] == available["threads"] == math.inf
    )
