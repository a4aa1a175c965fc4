"""Tests reading iperf3, predicting rates and refusing senseless measurements."""

import math

import numpy as np
import pytest

import spacenet
from spacenet.emulation.dataplane.state import Direction
from spacenet.emulation.measure.iperf import read_interval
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


def test_fq_codel_holds_udp_to_its_fair_share():
    hops, links = chain(20, 20)
    for offered_mbps, udp_mbps in ((17, 10), (4, 4)):
        udp = Sender(hops, None, 1, offered_mbps, offered_mbps, has_own_queue=True)
        rates_mbps = expected_mbps({"tcp": Sender(hops, "cubic"), "udp": udp}, links, 1514)
        assert rates_mbps == {"tcp": 20 - udp_mbps, "udp": udp_mbps}


def test_serialisation_slows_tcp_under_loss_as_a_longer_delay_does():
    hops, short_links = chain(1000, loss_share=1e-3, delay_us=5_000)
    _, long_links = chain(1000, loss_share=1e-3, delay_us=25_000)
    serialised_mbps = expected_mbps({0: Sender(hops, "reno", serialisation_s=0.04)}, short_links, 1514)
    assert serialised_mbps == pytest.approx(expected_mbps({0: Sender(hops, "reno")}, long_links, 1514))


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


def test_probes_are_under_load_until_the_buffer_has_emptied_after_even_a_late_transfer():
    scenario = spacenet.load_scenario(
        ring(measure={"iperf": {"at": 10, "duration": 2}}, emulation={"queue": 2})
    )
    times_s = np.array([9.9, 10, 15.9, 16.1, 18.9, 19.1])
    assert under_load(times_s, scenario, np.array([])).tolist() == [0, 1, 1, 0, 0, 0]
    assert under_load(times_s, scenario, np.array([13, 14])).tolist() == [0, 1, 1, 1, 1, 0]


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
