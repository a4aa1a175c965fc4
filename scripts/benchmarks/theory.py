#!/usr/bin/env python3
"""Load real links, and print what they do beside what theory says. Needs root."""

import math
import statistics

from common import row, run_parts
from watched_run import emulated, noting_stolen_cpu

TCP_SHARE = 1448 / 1514
FRAME_BITS = 1514 * 8


def one_satellite(tests, duration_s, altitude_km=550, senders=1, interval_s=0.02, events=(), **emulation):
    """Emulate senders and a receiver that stand side by side, under an equatorial ring."""
    names = [f"sender-{number}" for number in range(senders)]
    shell = {"satellites": 200, "planes": 1, "altitude_km": altitude_km, "inclination_deg": 0}
    settings = {
        "duration": duration_s,
        "constellation": {"shells": [shell]},
        "stations": {name: {"lat": 0, "lon": 0} for name in (*names, "receiver")},
        "flows": [[name, "receiver"] for name in names],
        "topology": {"algorithm": "none"},
        "emulation": {"routing": "static", **emulation},
        "measure": {"ping": {"interval": interval_s}, "iperf": tests},
        "events": list(events),
    }
    return emulated("s4", settings, elements=None)


def waits_ms(run, start_s, end_s):
    probes = [
        probe
        for probe in run.rows("ping.csv")
        if probe["rtt_ms"] and start_s <= float(probe["time_s"]) < end_s
    ]
    return sorted(float(probe["rtt_ms"]) - float(probe["predicted_rtt_ms"]) for probe in probes)


def mark(run):
    return ", CPU-limited" * run.emulation["cpu_limited"]


def buffers():
    """Check that the longest waits of probes behind a transfer equal the buffer's length."""
    fade = [{"at": 0, "weather": "receiver", "loss_db": 50}]
    cases = (
        ("1 Gbit/s", 1000, 0.02, ()),
        ("100 Mbit/s", 100, 0.24, ()),
        ("the last link faded", 100, 0.05, fade),
        ("1 Mbit/s", 1, 3, ()),
    )
    for label, rate_mbps, queue_s, events in cases:
        end_s = 30 if queue_s > 1 else 8
        with one_satellite(
            {"at": 0, "duration": end_s}, end_s + 1, events=events, max_rate_mbps=rate_mbps, queue=queue_s
        ) as run:
            top_ms = statistics.quantiles(waits_ms(run, 1, end_s), n=50)[-1]
            drops = run.emulation["drops"]["queue"]
            result = f"{top_ms:,.1f} ms, {drops:,} drops{mark(run)}"
            met = drops and 0.9 <= top_ms / (1000 * queue_s) <= 1.05
            row(f"CUBIC, {label}: wait, 98th percentile", result, f"{1000 * queue_s:,.0f} ms", met)
    with one_satellite(
        {"at": 0, "duration": 8, "congestion": "bbr"}, 9, max_rate_mbps=100, queue=0.24
    ) as run:
        median_ms, drops = statistics.median(waits_ms(run, 1, 8)), run.emulation["drops"]["queue"]
        row(
            "BBR, 100 Mbit/s, 240 ms: wait, median",
            f"{median_ms:.1f} ms, {drops} drops",
            "far under the buffer, with no drop",
            median_ms < 24 and not drops,
        )
    flood = {"at": 0, "duration": 20, "protocol": "udp", "rate_mbps": 0.02}
    with one_satellite(flood, 20, interval_s=2, max_rate_mbps=0.01, queue=3, mtu=576) as run:
        kbps, theory_kbps = 1000 * run.flow["iperf"][0]["mbps"], 10 * (1 - 98 * 8 / 2e4) * 548 / 590
        row(
            "UDP into 10 kbit/s, beside probes: rate",
            f"{kbps:.1f} kbit/s",
            f"{theory_kbps:.1f} kbit/s",
            abs(kbps / theory_kbps - 1) < 0.1,
        )


def shallow():
    for rate_mbps in (20, 200, 1000):
        tests = [
            {"at": 0, "duration": 5, "congestion": "cubic"},
            {"at": 6, "duration": 5, "congestion": "bbr"},
        ]
        with one_satellite(tests, 12, max_rate_mbps=rate_mbps, queue=0.001) as run:
            shares = [100 * transfer["mbps"] / rate_mbps for transfer in run.flow["iperf"]]
            result = f"{shares[0]:.0f}%, {shares[1]:.0f}%{mark(run)}"
            row(
                f"CUBIC and BBR, {rate_mbps:,} Mbit/s, 1 ms: share of the rate",
                result,
                "≥ 85%",
                min(shares) >= 85,
            )


def fairness():
    with one_satellite({"at": 0, "duration": 20}, 21, senders=4, max_rate_mbps=40, queue=0.02) as run:
        mbps = [flow["iperf"][0]["mbps"] for flow in run.summary["flows"]]
        jain = sum(mbps) ** 2 / (4 * sum(flow_mbps**2 for flow_mbps in mbps))
        row(
            "four CUBIC flows: Jain's index, total",
            f"{jain:.3f}, {sum(mbps):.1f} Mbit/s",
            f"1, {40 * TCP_SHARE:.1f} Mbit/s",
            jain > 0.95,
        )


def mathis():
    for percent in (0.05, 0.5, 2.5):
        test = {"at": 0, "duration": 15, "congestion": "reno", "streams": 4}
        with one_satellite(test, 16, 2000, max_rate_mbps=200, loss={"ground_percent": percent}) as run:
            loss, rtt_s = 1 - (1 - percent / 100) ** 2, run.ping["median_predicted_rtt_ms"] / 1000
            theory_mbps = TCP_SHARE * FRAME_BITS / rtt_s * math.sqrt(1.5 / loss) / 1e6
            mbps = statistics.mean(float(second["mbps"]) for second in run.rows("iperf.csv")[3:]) / 4
            result = (
                f"{mbps:.2f} Mbit/s (predicted {run.flow['iperf'][0]['predicted_mbps'] / 4:.2f}){mark(run)}"
            )
            row(
                f"Reno, {100 * loss:.2g}% loss",
                result,
                f"{theory_mbps:.2f} Mbit/s",
                abs(mbps / theory_mbps - 1) < 0.3,
            )


def conservation():
    flood = {"at": 0, "duration": 5, "protocol": "udp", "rate_mbps": 30}
    with one_satellite(flood, 6, max_rate_mbps=20, loss={"ground_percent": 2}) as run:
        (transfer,) = run.flow["iperf"]
        dropped = sum(run.emulation["drops"].values())
        lost = transfer["datagrams_lost"] + run.ping["lost"]
        sent = transfer["datagrams_sent"] + run.ping["sent"]
        row(
            f"of {sent:,} datagrams and probes: drops counted on the links",
            f"{dropped:,}",
            f"{lost:,} lost",
            dropped == lost,
        )


if __name__ == "__main__":
    run_parts(__doc__, (buffers, shallow, fairness, mathis, conservation), around=noting_stolen_cpu)
