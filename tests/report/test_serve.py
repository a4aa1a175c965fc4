import contextlib
import http.client
import signal
import subprocess
import threading
from urllib.parse import urlsplit

import pytest
from playwright.sync_api import expect

from spacenet.errors import HostError
from spacenet.report.serve import LivePage, ReportServer
from tests.report.runs import FLOW, add_measurements, append_rows, edit_summary
from tests.support import COMMAND, environment


@contextlib.contextmanager
def serving(folder):
    with ReportServer(LivePage(folder, None, None), 0) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


def fetch(url, path, method="GET", **headers):
    with contextlib.closing(http.client.HTTPConnection(urlsplit(url).netloc, timeout=30)) as connection:
        connection.request(method, path, headers=headers)
        response = connection.getresponse()
        return response.status, response.read().decode()


@pytest.mark.slow
def test_the_page_follows_a_run_from_before_its_plan_to_its_end(visit, plan_copy):
    summary = add_measurements(plan_copy, steps=10) / "summary.json"
    summary.rename(plan_copy / "later.json")
    summary.touch()
    with serving(plan_copy) as server:
        page = visit(server.url)
        expect(page.locator("h1")).to_have_text("Waiting for the run")
        (plan_copy / "later.json").replace(summary)
        expect(page.locator("#card-lost")).to_contain_text("1 of 10", timeout=20_000)
        expect(page.locator("#slider")).to_have_value("9")
        append_rows(plan_copy / "ping.csv", [(101, *FLOW, "", 70)])
        expect(page.locator("#card-lost")).to_contain_text("2 of 11", timeout=20_000)
        expect(page.locator("#slider")).to_have_value("20")
        page.locator("#slider").fill("3")
        append_rows(plan_copy / "ping.csv", [(201, *FLOW, 70, 70)])
        edit_summary(plan_copy, complete=True)
        expect(page.locator(".badge")).to_have_text("Emulated", timeout=20_000)
        expect(page.locator("#flow-table")).to_contain_text(FLOW[0])
        assert page.input_value("#slider") == "3", "a reader who has moved the slider is left there"
        page.goto("about:blank")


def test_nothing_else_is_served_and_nothing_is_written(plan_copy):
    before = sorted(plan_copy.iterdir())
    with serving(plan_copy) as server:
        assert server.socket.getsockname()[0] == "127.0.0.1"
        assert [fetch(server.url, path)[0] for path in ("/", "/?a=1", "/results.json")] == [200] * 3
        for path in ("/summary.json", "/scenario.yaml", "/../run/paths.csv", "/report.html"):
            assert fetch(server.url, path) == (404, "Only the report is served here.\n")
        assert fetch(server.url, "/", "POST")[0] == 501
        assert fetch(server.url, "/", Host="other.invalid")[0] == 403
        assert fetch(server.url, "/", Host="localhost:9000")[0] == 200, "as through an SSH tunnel"
    assert sorted(plan_copy.iterdir()) == before


def test_a_port_in_use_is_explained(planned):
    with serving(planned) as server, pytest.raises(HostError, match="Give another --port"):
        ReportServer(server.live_page, server.server_address[1])


def test_the_command_prints_its_address_and_ends_on_ctrl_c(planned):
    command = [*COMMAND, "report", planned, "--serve"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, env=environment(), **pipes) as process:
        try:
            assert "SpaceNet report" in fetch(process.stdout.readline().strip(), "/")[1]
            process.send_signal(signal.SIGINT)
            assert process.wait(timeout=30) == 0
            assert "Traceback" not in process.stderr.read()
        finally:
            process.kill()
