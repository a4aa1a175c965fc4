"""These tests download orbital elements from a mock server on loopback."""

import gzip
import os
import re
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pytest

from spacenet.errors import HostError, InputError
from spacenet.orbits import download
from spacenet.orbits.download import cache_folder
from spacenet.orbits.loading import load_constellation
from spacenet.orbits.omm import omm_csv
from spacenet.scenario.constellation import ConstellationSpec
from spacenet.scenario.loading import load_scenario
from tests.samples import as_csv, as_json, as_tle, fleet
from tests.support import spacenet, summary_of

GOOD_BODY = as_csv(fleet(20)).encode()
NEWER_BODY = as_tle(fleet(20, first=80001)).encode()
SHELL = {"satellites": 1000, "planes": 40, "altitude_km": 1100, "inclination_deg": 60}


def reply(body, status=200, length=...):
    """Return a handler that sends `body`. Its Content-Length is true by default, and absent if None."""

    def send(handler):
        handler.send_response(status)
        if length is not None:
            handler.send_header("Content-Length", len(body) if length is ... else length)
        handler.end_headers()
        handler.wfile.write(body)

    return send


def drip(handler):
    """Send a reply one byte at a time, so that it is slow but never silent for long."""
    reply(b"", length=None)(handler)
    for _ in range(8):
        handler.wfile.write(b" ")
        time.sleep(0.1)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        self.server.answer(self)

    def log_message(self, *arguments):
        pass


@pytest.fixture
def server(tmp_path, monkeypatch):
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.answer = [], reply(GOOD_BODY)
        server.handle_error = lambda *_: None
        server.url = f"http://127.0.0.1:{server.server_port}"
        monkeypatch.setenv("SPACENET_CELESTRAK_URL", server.url)
        monkeypatch.setenv("SPACENET_CACHE", str(tmp_path / "cache"))
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.shutdown()


def go_offline(server):
    server.shutdown()
    server.socket.close()


def fetch(source="celestrak:starlink"):
    return load_constellation(ConstellationSpec(elements=source), None)


def age_the_cache(hours):
    for path in cache_folder().iterdir():
        modified_s = path.stat().st_mtime - hours * 3600
        os.utime(path, (modified_s, modified_s))


def test_what_is_asked_for(server):
    for source in ("celestrak:Starlink", "celestrak:supplemental/starlink", f"{server.url}/my file.csv?a=1"):
        assert fetch(source).elements == fleet(20)
    assert server.requests == [
        "/gp.php?GROUP=starlink&FORMAT=csv",
        "/supplemental/sup-gp.php?FILE=starlink&FORMAT=csv",
        "/my%20file.csv?a=1",
    ]


def test_no_new_request_within_two_hours(server):
    fetch()
    server.answer = reply(gzip.compress(NEWER_BODY))
    age_the_cache(1.9)
    again = fetch()
    assert (again.elements, len(server.requests)) == (fleet(20), 1)
    assert "114 min old" in again.notes[0]
    age_the_cache(0.2)
    assert (fetch().elements, len(server.requests)) == (fleet(20, first=80001), 2)


BAD_REPLIES = {
    "403.*Come back later": reply(b"Come back later", 403),
    "500": reply(b"<html>Oops</html>", 500),
    "206": reply(NEWER_BODY, 206),
    "HTML page": reply(b"<html><body>Join our Wi-Fi</body></html>"),
    "rate-limit notice": reply(b"Too many requests"),
    "Unknown group": reply(b"Unknown group"),
    "empty": reply(b""),
    "cut short, at": reply(NEWER_BODY[: len(NEWER_BODY) // 2], length=len(NEWER_BODY)),
    "inside a record": reply(NEWER_BODY[:1000], length=None),
    "stops inside": reply(GOOD_BODY[:1000]),
    "JSON: it is cut short": reply(as_json(fleet(20))[:1000].encode()),
    "larger than the limit": reply(b"", length=1 << 40),
    "connection failed": lambda handler: None,
    "silent": lambda handler: time.sleep(0.7),
    "took more than": drip,
}
SHORT_BUT_WELL_FORMED = {
    "10 records where there were 20": reply(as_csv(fleet(10)).encode()),
    "9 records where there were 20": reply(as_tle(fleet(9, first=80001)).encode(), length=None),
}


@pytest.mark.parametrize("cause", [*BAD_REPLIES, *SHORT_BUT_WELL_FORMED])
def test_a_bad_reply_never_replaces_the_cache_and_is_not_retried(server, monkeypatch, cause):
    fetch()
    age_the_cache(5)
    monkeypatch.setattr(download, "SILENCE_S", 0.3 if cause == "silent" else 20)
    monkeypatch.setattr(download, "DEADLINE_S", 0.3 if cause == "took more than" else 20)
    server.answer = (BAD_REPLIES | SHORT_BUT_WELL_FORMED)[cause]
    for _ in range(2):
        constellation = fetch()
        assert constellation.elements == fleet(20)
        assert re.search(f"{cause}.*cached copy, 5 hours old", constellation.warnings[0])
    assert len(server.requests) == 2


def test_a_bad_reply_with_no_cache_is_an_error_until_two_hours_pass(server):
    server.answer = BAD_REPLIES["HTML page"]
    for _ in range(2):
        with pytest.raises(InputError, match=r"HTML page.*no cached copy"):
            fetch()
    server.answer = reply(GOOD_BODY)
    age_the_cache(2.1)
    assert (len(fetch()), len(server.requests)) == (20, 2)


@pytest.mark.parametrize("status", [403, 200])
def test_no_update_is_blamed_on_neither_the_name_nor_the_network(server, status):
    server.answer = reply(b"GP data has not updated since\r\nyou last asked.", status)
    for _ in range(2):
        with pytest.raises(InputError, match=r"each update only once.*again in two hours") as error:
            fetch()
        assert not re.search(r"the name|network|Forbidden", str(error.value))
    assert len(server.requests) == 1


def test_offline_the_cache_is_used_and_its_age_given(server):
    fetch()
    age_the_cache(72)
    go_offline(server)
    assert re.search("cannot reach the server.*3 days old", fetch().warnings[0])
    with pytest.raises(InputError, match=r"cannot reach the server.*no cached copy"):
        fetch("celestrak:oneweb")
    assert len(list(cache_folder().iterdir())) == 1


def test_a_damaged_cache_is_fetched_again(server):
    fetch()
    next(cache_folder().iterdir()).write_text("")
    assert (len(fetch()), len(server.requests)) == (20, 2)


def test_a_cache_that_cannot_be_written_is_found_before_any_request(server, tmp_path):
    (tmp_path / "cache").write_text("a file is in the way")
    with pytest.raises(HostError, match="SPACENET_CACHE"):
        fetch()
    assert server.requests == []


def test_sources_that_are_refused_make_no_request(server):
    address = server.url.removeprefix("http://")
    for source in ("celestrak:", "celestrak:a&b", f"gopher://{address}/", f"http://me:word@{address}/"):
        with pytest.raises(InputError, match=r"not the name|not an http|password"):
            fetch(source)
    assert server.requests == []


@pytest.mark.packets
def test_under_sudo_the_cache_is_the_callers(server, tmp_path, monkeypatch):
    monkeypatch.setattr("pwd.getpwuid", {4321: SimpleNamespace(pw_dir=str(tmp_path))}.get)
    for name in ("SPACENET_CACHE", "XDG_CACHE_HOME"):
        monkeypatch.delenv(name, raising=False)
    for name in ("SUDO_UID", "SUDO_GID"):
        monkeypatch.setenv(name, "4321")
    fetch()
    made = list(tmp_path.rglob("*"))
    assert cache_folder() == tmp_path / ".cache/spacenet/elements"
    assert [(path.stat().st_uid, path.stat().st_gid) for path in made] == [(4321, 4321)] * 4


@pytest.mark.slow
def test_todays_starlinks_repeat_offline_from_the_run_folder(server, tmp_path):
    walker = load_constellation(load_scenario("s4", {"constellation.shells": [SHELL]}).constellation, None)
    server.answer = reply(omm_csv(walker.elements).encode())
    first = spacenet("plan", "starlink-today", "--duration", "5s", "--out", tmp_path / "first")
    assert "1,000 satellites read from celestrak:starlink: 907 used, 93 dropped (93 not" in first.stdout
    assert "Station Tokyo is Tokyo, JP" in first.stdout
    assert "Downloaded celestrak:starlink" in first.stdout
    assert summary_of(tmp_path / "first")["flows"][0]["steps"]["ok"] > 0
    go_offline(server)
    (tmp_path / "first").rename(tmp_path / "moved")
    elsewhere = {"SPACENET_CACHE": str(tmp_path / "none")}
    spacenet("plan", tmp_path / "moved/scenario.yaml", "--out", tmp_path / "again", env=elsewhere, check=True)
    for name in ("isls.csv", "paths.csv", "elements.csv", "scenario.yaml"):
        assert (tmp_path / "again" / name).read_bytes() == (tmp_path / "moved" / name).read_bytes()
