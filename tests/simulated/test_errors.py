"""An error in the control socket or in the teardown is never swallowed, and never costs the summary."""

import decimal
import errno
import json
import socket

import pytest

import spacenet
from spacenet.emulation import summary as summary_module
from spacenet.emulation.control.registry import ScratchFolder
from spacenet.emulation.measure.measurements import Measurements
from spacenet.emulation.routing.static import StaticRouter
from tests.emulation.rig import ring
from tests.simulated.fake_machine import FakeMachine
from tests.simulated.rig import simulate
from tests.support import rows, summary_of

SCENARIO = ring(duration=5, emulation={"routing": "static"}, measure={"ping": {"interval": 1}, "iperf": None})


def raising(error):
    def fail(*_):
        raise error

    return fail


def run_to_its_end(out):
    with simulate(SCENARIO, out) as run:
        run.net.wait()


def ask(run, line):
    (path,) = run.scratch_parent.glob("*/control.sock")
    with socket.socket(socket.AF_UNIX) as connection, connection.makefile("rb") as stream:
        connection.settimeout(30)
        connection.connect(str(path))
        connection.sendall(line + b"\n")
        return json.loads(stream.read())


def request(verb, **arguments):
    return json.dumps({"verb": verb, "arguments": arguments}).encode()


def test_errors_of_the_teardown_are_all_reported_and_the_results_are_kept(tmp_path, monkeypatch):
    monkeypatch.setattr(StaticRouter, "close", raising(OSError(errno.EIO, "the router is stuck")))
    monkeypatch.setattr(FakeMachine, "new_log_text", lambda machine: {}["logs"] if machine.is_closed else {})
    with pytest.raises(spacenet.RunError, match="the router is stuck"):
        run_to_its_end(tmp_path)
    summary = summary_of(tmp_path)
    assert (summary["complete"], summary["emulation"]["ended"]) == (False, "failed")
    assert "the router is stuck" in summary["error"]
    assert "While the run was ending: KeyError: 'logs'" in summary["warnings"]
    assert summary["flows"][0]["ping"]["sent"] == len(rows(tmp_path / "ping.csv")) == 5
    assert "Traceback" in (tmp_path / "logs/controller.log").read_text()


def test_an_error_of_the_teardown_does_not_hide_the_error_that_ended_the_run(tmp_path, monkeypatch):
    monkeypatch.setattr(FakeMachine, "load", raising(spacenet.RunError("The relay died.")))
    monkeypatch.setattr(FakeMachine, "close", raising(ValueError("cannot close")))
    with pytest.raises(spacenet.RunError, match="The relay died"):
        run_to_its_end(tmp_path)
    summary = summary_of(tmp_path)
    assert summary["error"] == "The relay died."
    assert summary["warnings"].count("While the run was ending: ValueError: cannot close") == 1


@pytest.mark.parametrize(("owner", "step"), [(Measurements, "add_to"), (ScratchFolder, "remove")])
def test_an_error_in_the_last_steps_is_in_the_summary_too(tmp_path, monkeypatch, owner, step):
    monkeypatch.setattr(owner, step, raising(ValueError("the last step failed")))
    with pytest.raises(ValueError, match="the last step failed"):
        run_to_its_end(tmp_path)
    summary = summary_of(tmp_path)
    assert (summary["complete"], summary["error"]) == (False, "the last step failed")
    assert summary["emulation"]["steps_done"] == 5


def test_a_thread_that_fails_after_the_halt_gives_a_warning(tmp_path):
    with simulate(SCENARIO, tmp_path) as run:
        run.net.wait()
        run.session.clock.in_background(raising(KeyError("late"))).join()
    assert summary_of(tmp_path)["warnings"] == ["While the run was ending: KeyError: 'late'"]


@pytest.mark.parametrize("error", [KeyError("peer"), OSError("peer"), AssertionError("peer")], ids=repr)
def test_a_verb_that_fails_tells_the_client_and_the_summary_and_the_run_goes_on(tmp_path, monkeypatch, error):
    with simulate(SCENARIO, tmp_path) as run:
        with monkeypatch.context() as patch:
            patch.setattr(StaticRouter, "neighbours", raising(error))
            reply = ask(run, request("status"))
        assert reply["kind"] == "RunError"
        assert type(error).__name__ in reply["error"]
        assert ask(run, request("status"))["result"]["flows"][0]["forwarding_path"]
        run.net.wait()
    summary = summary_of(tmp_path)
    (warning,) = summary["warnings"]
    assert warning.startswith("A request for `status` failed")
    assert "peer" in warning
    assert summary["complete"]


def test_a_fault_that_is_only_half_applied_ends_the_run(tmp_path, monkeypatch):
    def fail_a_satellite():
        with simulate(SCENARIO, tmp_path) as run:
            run.net.wait(1)
            monkeypatch.setattr(StaticRouter, "apply", raising(OSError(errno.ENOBUFS, "no buffer space")))
            satellite = run.net.status()["flows"][0]["path"][1]
            assert "no buffer space" in ask(run, request("fail", target=str(satellite)))["error"]
            assert not run.net.wait(2)

    with pytest.raises(spacenet.RunError, match="no buffer space"):
        fail_a_satellite()
    assert summary_of(tmp_path)["emulation"]["ended"] == "failed"


def test_a_bad_request_gets_an_answer_and_costs_the_run_nothing(tmp_path):
    with simulate(SCENARIO, tmp_path) as run:
        for line in (
            b"",
            b"[]",
            b"\xff",
            b"[" * 60_000,
            request("unknown"),
            request("fail"),
            request("fail", target="nobody"),
        ):
            assert ask(run, line)["kind"] == "InputError"
        run.net.wait()
    assert (summary_of(tmp_path)["complete"], summary_of(tmp_path)["warnings"]) == (True, [])


def test_a_bad_argument_is_refused_before_anything_changes(tmp_path):
    with simulate(SCENARIO, tmp_path) as run:
        with pytest.raises(TypeError):
            run.net.fail("west", for_s=decimal.Decimal(1))
        run.net.wait()
    assert summary_of(tmp_path)["complete"]


def test_the_error_that_halted_the_run_is_named_even_if_the_caller_raises_another(tmp_path, monkeypatch):
    def go_on_after_the_failure():
        with simulate(SCENARIO, tmp_path) as run:
            run.net.wait(3)
            with pytest.raises(spacenet.RunError, match="The relay died"):
                run.net.status()
            raise ValueError("the caller's own")

    monkeypatch.setattr(FakeMachine, "load", raising(spacenet.RunError("The relay died.")))
    with pytest.raises(ValueError, match="the caller's own"):
        go_on_after_the_failure()
    assert "While the run was ending: The relay died." in summary_of(tmp_path)["warnings"]


def test_tables_that_cannot_be_rewritten_cost_no_measurement(tmp_path, monkeypatch):
    def run_with_a_fault():
        with simulate(SCENARIO, tmp_path) as run:
            run.net.fail("west", for_s=1)
            run.net.wait()

    monkeypatch.setattr(summary_module, "write_timeline", raising(spacenet.RunError("The disk is full.")))
    with pytest.raises(spacenet.RunError, match="The disk is full"):
        run_with_a_fault()
    summary = summary_of(tmp_path)
    assert (summary["flows"][0]["ping"]["sent"], summary["emulation"]["steps_done"]) == (5, 5)


def test_a_command_for_a_stopped_satellite_gives_a_warning(tmp_path):
    scenario = {**SCENARIO, "events": [{"at": 2, "on": 5, "run": "true"}]}
    with simulate(scenario, tmp_path) as run:
        run.session.control.stop_node("5")
        run.net.wait()
    assert summary_of(tmp_path)["complete"]
    assert "The command on 5 at 2 s did not run: the node was stopped." in summary_of(tmp_path)["warnings"]
