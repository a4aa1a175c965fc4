"""These tests cover the logs that a run keeps, and `--verbose`."""

import logging
import subprocess
import time

import pytest

import spacenet as api
from spacenet.results.folder import RunFolder
from spacenet.results.logs import RunLogs
from tests.emulation.rig import eventually, ring, saved
from tests.support import COMMAND, environment, spacenet, summary_of


@pytest.mark.packets
def test_a_run_keeps_the_controllers_log_and_each_routers(tmp_path):
    with api.emulate(ring(), out=tmp_path) as net:
        net.fail("5:6")
        eventually(lambda: "Full -> Deleted" in (net.run(5, "cat /var/log/frr/ospfd.log").stdout))
    controller = (tmp_path / "logs/controller.log").read_text()
    for words in ("Forming adjacencies", "Ready after", "fault {'target': '5:6'", "Ended: stopped"):
        assert words in controller
    assert "Full -> Deleted" in (tmp_path / "logs/sat-5.ospfd.log").read_text()
    assert len(list(tmp_path.glob("logs/*.ospfd.log"))) == 14


@pytest.mark.packets
def test_a_talkative_daemon_fills_neither_the_run_folder_nor_memory(tmp_path):
    with api.emulate(ring(), out=tmp_path) as net:
        net.run(3, "seq 1000000 >>/var/log/frr/zebra.log")
        eventually(lambda: int(net.run(3, "stat -c %s /var/log/frr/zebra.log").stdout) < 2**17)
    kept = sorted(tmp_path.glob("logs/sat-3.zebra.log*"))
    assert sum(path.stat().st_size for path in kept) <= 2**19
    assert "\n1000000\n" in "".join(path.read_text() for path in kept)


@pytest.mark.packets
def test_an_error_about_a_node_names_its_log(tmp_path):
    with (
        pytest.raises(api.RunError, match=rf"ospfd on (\S+)\. .*{tmp_path}/logs/\1\.ospfd\.log"),
        api.emulate(ring(emulation={"converge_within": "1ms"}), out=tmp_path),
    ):
        pass
    assert "Ended: failed. OSPF did not converge" in (tmp_path / "logs/controller.log").read_text()


@pytest.mark.packets
def test_the_time_to_ready_leaves_out_the_script_that_became_the_command(tmp_path):
    scenario = saved(tmp_path, ring(duration=1, emulation={"routing": "static"}))
    command = [*COMMAND, "emulate", scenario, "--out", tmp_path / "run"]
    began_s = time.monotonic()
    subprocess.run(["sh", "-c", 'sleep 4; exec "$@"', "sh", *command], env=environment(), check=True)
    assert 0 < summary_of(tmp_path / "run")["emulation"]["ready_s"] < time.monotonic() - began_s - 4


def test_a_link_in_place_of_a_log_is_not_followed(tmp_path):
    logs = RunLogs(RunFolder.claim(tmp_path / "run", "run"), 1)
    (tmp_path / "run/logs/a.log").symlink_to(tmp_path / "elsewhere")
    logs.append("a.log", "text")
    logs.close()
    assert not (tmp_path / "elsewhere").exists()


def test_each_run_of_a_process_has_its_own_log_and_the_process_hears_both(tmp_path, caplog):
    caplog.set_level(logging.INFO, "spacenet")
    logs_by_run = {name: RunLogs(RunFolder.claim(tmp_path / name, name), 1) for name in "ab"}
    for name, logs in logs_by_run.items():
        logs.controller.info("from %s", name)
        logs.close()
    assert caplog.messages == ["from a", "from b"]
    assert (tmp_path / "b/logs/controller.log").read_text().split()[1:] == ["INFO", "from", "b"]


@pytest.mark.packets
def test_verbose_logs_to_stderr_alone_and_adds_the_shaper_to_the_output(tmp_path):
    scenario = saved(tmp_path, ring(duration=2, emulation={"routing": "static"}))
    loud = spacenet("--verbose", "emulate", scenario, "--out", tmp_path / "loud")
    quiet = spacenet("emulate", scenario, "--out", tmp_path / "quiet")
    for words in ("Loaded 12 satellites", "Re-plan at 0 s", "paths.csv", "Ready after"):
        assert words in loud.stderr
        assert words not in loud.stdout + quiet.stdout + quiet.stderr
    assert f"shaper: {summary_of(tmp_path / 'loud')['emulation']['shaper']}" in loud.stdout
    assert "shaper:" not in quiet.stdout
