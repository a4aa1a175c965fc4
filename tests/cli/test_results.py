"""What `emulate` prints at the end, from run folders whose measurements are made up."""

import json
import shutil

import pytest

import spacenet
from spacenet.cli import emulate_text, evidence, terminal
from spacenet.results.tables import COLUMNS, csv_text
from tests.cli.ring import RING

NOT_KNOWN = "The cause is not known"
MEDIANS = {"median_rtt_ms": 50.0, "median_predicted_rtt_ms": 50.0, "median_error_ms": 0.1}


class MadeUpRun:
    """A sound run of 50 pings over West, 1, 2 and East, which a test then spoils."""

    def __init__(self, folder, capsys):
        self.folder, self._capsys = folder, capsys
        self.summary = json.loads((folder / "summary.json").read_text())
        self.drops = dict.fromkeys(("queue", "random", "down", "no_route", "emulator"), 0)
        self.summary["emulation"] = {
            "nodes": "corridor",
            "shaper": "relay",
            "seed": 7,
            "routing": "ospf",
            "ready_s": 1.0,
            "machines": [],
            "live_satellites": 6,
            "steps_done": 10,
            "late_steps": 0,
            "skipped_steps": 0,
            "ended": "finished",
            "drops": self.drops,
        }
        self.flow = self.summary["flows"][0]
        self.ping = {"sent": 50, "lost": 0, "lost_with_path": 0, "predicted_lost": 0.0}
        self.ping |= {**MEDIANS, "idle": dict(MEDIANS), "under_load": None}
        self.forwarding = {"delivered_s": 10, "loop_s": 0, "dead_end_s": 0, "black_hole_s": 0, "stretch": 1.0}
        self.flow |= {"ping": self.ping, "iperf": [], "forwarding": self.forwarding}
        self.events = []
        self.tables = {
            "ping.csv": [[number / 5, "West", "East", 50, 50, 0] for number in range(50)],
            "forwarding.csv": [
                [0, "West", "East", "delivered", 1, 25, 25, "west 1 2 east"],
                [0, "East", "West", "delivered", 1, 25, 25, "east 2 1 west"],
            ],
            "traffic.csv": [],
            "iperf.csv": [],
        }

    def lose(self, *times_s):
        for time_s in times_s:
            self.tables["ping.csv"][round(5 * time_s)][3] = ""
        self.ping["lost"] = self.ping["lost_with_path"] = len(times_s)

    def reconverge(self, cause, start_s, took_ms):
        end_s = start_s + took_ms / 1000
        self.events.append({"time_s": end_s, "kind": "reconverged", "cause": cause, "took_ms": took_ms})

    def count(self, second, link, queue_ms=0, **drops):
        dropped = [drops.get(cause, 0) for cause in ("queue", "random", "down", "emulator")]
        self.tables["traffic.csv"].append([second, *link, 1, queue_ms, sum(dropped[:3]), 10, 5, *dropped, 0])
        self.drops.update(drops)

    def transfer(self, *rates_mbps):
        self.tables["iperf.csv"] = [
            [2 + second, "West", "East", mbps, 10, "", "", 0] for second, mbps in enumerate(rates_mbps)
        ]
        self.flow["iperf"] = [
            {
                "source": "West",
                "destination": "East",
                "protocol": "tcp",
                "congestion": "cubic",
                "at_s": 2,
                "duration_s": len(rates_mbps),
                "status": "complete",
                "cpu_limited": False,
                "mbps": sum(rates_mbps) / len(rates_mbps),
                "predicted_mbps": 10,
                "retransmits": 0,
                "datagrams_sent": None,
            }
        ]

    def printed(self):
        (self.folder / "summary.json").write_text(json.dumps(self.summary))
        (self.folder / "events.jsonl").write_text("".join(json.dumps(event) + "\n" for event in self.events))
        for name, rows in self.tables.items():
            (self.folder / name).write_text(csv_text([COLUMNS[name], *rows]))
        emulate_text.print_start(self.summary, self.folder)
        emulate_text.print_results(self.summary, self.folder, 0)
        return self._capsys.readouterr().out


@pytest.fixture(scope="module")
def planned(tmp_path_factory):
    return spacenet.plan(RING, out=tmp_path_factory.mktemp("plan")).folder


@pytest.fixture
def run(planned, tmp_path, capsys):
    return MadeUpRun(shutil.copytree(planned, tmp_path / "run"), capsys)


DETAILS = ("corridor", "shaper: relay", "0 of 10 updates came late", "dead end s", "Packets dropped")


def test_a_sound_run_prints_its_measurements_and_no_details(run):
    run.drops["no_route"] = 1
    text = run.printed()
    assert "\nReady in 1.0 s\n" in text
    assert "median round trip (ms)" in text
    assert f"\nRun folder: {run.folder}\n" in text
    assert [words for words in (*DETAILS, "stretch", "cause") if words in text] == []


def test_verbose_adds_the_details(run, monkeypatch):
    monkeypatch.setattr(terminal._log, "handlers", [terminal._StderrHandler()])
    run.drops["no_route"] = 1
    text = run.printed()
    assert [words for words in DETAILS if words not in text] == []


def test_late_steps_and_an_early_end_are_shown(run):
    run.summary["complete"] = False
    run.summary["emulation"] |= {"late_steps": 3, "skipped_steps": 1, "ended": "stopped"}
    text = run.printed()
    assert "3 of 10 updates came late (1 skipped)" in text
    assert "The run was stopped before the end of the plan." in text


def test_only_the_pings_in_flight_during_a_reconvergence_are_put_down_to_it(run):
    run.lose(2.0, 2.2, 7.0)
    run.reconverge("fault", 2, 300)
    run.drops["no_route"] = 2
    assert (
        "West -> East: 3 pings lost, against 0 predicted. 2 were in flight while the routers were "
        "reconverging after the fault at 2 s (300 ms); for 1 the cause is not known.\n"
    ) in run.printed()


def test_a_reconvergence_that_dropped_nothing_explains_nothing(run):
    run.lose(2.0)
    run.reconverge("handover", 2, 300)
    assert f"1 ping lost, against 0 predicted. {NOT_KNOWN}" in run.printed()


def test_a_route_over_a_dead_link_explains_loss_with_no_reconvergence(run):
    run.lose(4.0)
    run.tables["forwarding.csv"].append([3.9, "East", "West", "black-hole", 1, "", 25, "east 2 1"])
    assert "1 was in flight while a route led over a link that was down." in run.printed()


@pytest.mark.parametrize(
    ("second", "link", "cause", "words"),
    [
        (5, ("1", "2"), "queue", "a queue on the path"),
        (5, ("2", "1"), "emulator", "the emulator was short of CPU"),
        (5, ("5", "6"), "queue", NOT_KNOWN),
        (4, ("1", "2"), "queue", NOT_KNOWN),
        (6, ("1", "2"), "queue", NOT_KNOWN),
    ],
)
def test_drops_explain_a_loss_only_on_its_path_and_in_its_second(second, link, cause, words, run):
    run.lose(4.4)
    run.count(second, link, **{cause: 9})
    assert words in run.printed()


def test_random_loss_within_chance_is_called_so(run):
    for row in run.tables["ping.csv"]:
        row[5] = 0.1
    run.ping["predicted_lost"] = 5.0
    run.lose(1, 2, 3)
    assert "against 5 predicted. The scenario has random loss, and the difference is within" in run.printed()


@pytest.mark.parametrize(
    ("queue_ms", "words"), [(45, "held up to 45.0 ms, most at West -> 1"), (5, NOT_KNOWN)]
)
def test_a_queue_explains_slow_pings_only_if_it_is_long_enough(queue_ms, words, run):
    run.transfer(10, 10)
    run.ping["under_load"] = {**MEDIANS, "median_rtt_ms": 90.0}
    run.count(3, ("West", "1"), queue_ms)
    (line,) = [line for line in run.printed().splitlines() if "during transfers took 40.0 ms more" in line]
    assert words in line


def test_a_longer_route_explains_slow_pings_and_brings_up_its_table(run):
    run.ping["idle"]["median_rtt_ms"], run.forwarding["stretch"] = 75.0, 1.5
    text = run.printed()
    assert "The routing took other paths, with 1.50 times the planned delay." in text
    assert "delay / planned" in text


@pytest.mark.parametrize(
    ("rates_mbps", "words"),
    [
        ((9.55, 9.55), "iperf3 does not count headers, which take 4.4%"),
        ((3, 9.5, 9.5), "TCP took 1 s to reach full speed, and then had a median of 9.5 Mbit/s"),
        ((1, 3, 6), "TCP was still speeding up"),
        ((5, 4, 5), NOT_KNOWN),
        ((12, 12), NOT_KNOWN),
    ],
)
def test_a_rate_off_its_prediction_is_explained_from_its_seconds(rates_mbps, words, run):
    run.transfer(*rates_mbps)
    assert words in run.printed()


def test_drops_during_a_slow_transfer_are_not_stated_as_its_cause(run):
    run.transfer(5, 4, 5)
    run.count(3, ("1", "2"), queue=70)
    assert "not certain, but while it ran, its path dropped packets (70 in queues)." in run.printed()


def test_marks_and_the_seed_of_random_loss_are_shown(run):
    assert "ECN" not in run.printed()
    assert "emulation.seed" not in run.printed()
    run.transfer(5, 4, 5)
    run.count(3, ("1", "2"), random=1)
    run.tables["traffic.csv"][0][-1] = run.summary["emulation"]["marked"] = 12
    assert "its path marked 12 packets with ECN" in run.printed()
    assert "in place of being dropped: 12\n" in run.printed()
    assert "--set emulation.seed=7\n" in run.printed()


def test_a_shortage_of_cpu_that_the_run_found_is_the_reason(run):
    run.transfer(5, 5)
    run.flow["iperf"][0]["cpu_limited"] = True
    assert "of the predicted rate. It was CPU-limited.\n" in run.printed()


def test_slow_pings_are_put_down_to_the_cpu_only_if_no_queue_explains_them(run):
    run.summary["emulation"]["cpu_limited"] = True
    run.ping["idle"]["median_rtt_ms"] = 90.0
    assert "The cause is not certain, but the run was CPU-limited." in run.printed()
    for second in range(1, 11):
        run.count(second, ("West", "1"), 40)
    assert "CPU" not in run.printed()


def test_tables_that_are_damaged_or_too_long_cost_only_the_reason(run, monkeypatch):
    run.lose(1.0)
    run.tables["ping.csv"].append(["rubbish"])
    assert "tables cannot be read" in run.printed()
    monkeypatch.setattr(evidence, "_MOST_TABLE_BYTES", 10)
    assert "too long to search" in run.printed()
