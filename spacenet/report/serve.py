"""Serves the page of a run that is still going on, and its data. It never serves a file by name."""

import hashlib
import socketserver
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from urllib.parse import urlsplit

from spacenet.errors import HostError, SpaceNetError
from spacenet.report.inputs import ReportInputs, open_inputs
from spacenet.report.page.document import PagePlan, make_plan, make_results, page_html, waiting_html
from spacenet.report.page.packing import Data, json_text

_PLAN_FILES = ("scenario.yaml", "elements.csv", "isls.csv", "ground.csv", "paths.csv", "comparison.json")
_RESULT_FILES = ("summary.json", "ping.csv", "iperf.csv", "traffic.csv", "events.jsonl")
_LOOPBACK_NAMES = ("127.0.0.1", "localhost", "::1")


class LivePage:
    """The page of a run that is going on. It reads the folder again only when its files have changed."""

    def __init__(self, path: Path, flow: str | None, at: str | None) -> None:
        self._path = path
        self._flow = flow
        self._at = at
        self._lock = threading.Lock()
        self._stamps: Data = {}
        self._cached: tuple[ReportInputs, PagePlan, Data] | None = None

    def page(self) -> str:
        with self._lock:
            return page_html(*self._current(), self._stamps)

    def results(self) -> str:
        with self._lock:
            results = self._current()[2]
            return json_text({"results": results, "stamps": self._stamps})

    def stamps(self) -> str:
        return json_text(self._stamps_now())

    def _current(self) -> tuple[ReportInputs, PagePlan, Data]:
        stamps = self._stamps_now()
        if self._cached is None or stamps != self._stamps:
            inputs = open_inputs(self._path, self._flow, self._at)
            same_plan = stamps["plan"] == self._stamps.get("plan")
            plan = self._cached[1] if self._cached and same_plan else make_plan(inputs)
            if self._cached and same_plan:
                for run, earlier in zip(inputs.runs, self._cached[0].runs, strict=True):
                    run.resume(earlier)
            self._cached, self._stamps = (inputs, plan, make_results(inputs, plan)), stamps
        return self._cached

    def _stamps_now(self) -> Data:
        return {"plan": self._stamp(_PLAN_FILES), "results": self._stamp(_RESULT_FILES)}

    def _stamp(self, names: tuple[str, ...]) -> str:
        """Return a short hash of the files' sizes and times, which changes whenever one of them does."""
        digest = hashlib.sha256()
        for name in names:
            try:
                status = (self._path / name).stat()
            except OSError:
                continue
            digest.update(f"{name} {status.st_size} {status.st_mtime_ns}".encode())
        return digest.hexdigest()[:16]


class ReportServer(socketserver.ThreadingTCPServer):
    """Serves a `LivePage` on loopback. It is not an HTTPServer, because that looks itself up in the DNS."""

    daemon_threads = True
    allow_reuse_address = True

    def __init__(self, live_page: LivePage, port: int) -> None:
        self.live_page = live_page
        try:
            super().__init__(("127.0.0.1", port), _PageHandler)
        except OSError as error:
            raise HostError(f"Cannot listen on port {port}: {error.strerror}. Give another --port.") from None

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self.server_address[1]}/"


class _PageHandler(BaseHTTPRequestHandler):
    """Answers one request for the page, its results, or the stamps that tell whether they have changed."""

    server: ReportServer
    timeout = 30

    def handle(self) -> None:
        try:
            super().handle()
        except ConnectionError:
            self.close_connection = True

    def do_GET(self) -> None:
        live_page, path = self.server.live_page, self.path.partition("?")[0]
        routes = {"/": live_page.page, "/results.json": live_page.results, "/stamps.json": live_page.stamps}
        if not self._is_addressed_to_loopback():
            self._send(HTTPStatus.FORBIDDEN, "text/plain", f"Open {self.server.url} instead.\n")
        elif path not in routes:
            self._send(HTTPStatus.NOT_FOUND, "text/plain", "Only the report is served here.\n")
        else:
            try:
                self._send(HTTPStatus.OK, "text/html" if path == "/" else "application/json", routes[path]())
            except SpaceNetError as error:
                if path == "/":
                    self._send(HTTPStatus.OK, "text/html", waiting_html(str(error)))
                else:
                    self._send(HTTPStatus.SERVICE_UNAVAILABLE, "text/plain", str(error))

    def log_message(self, format: str, *args: object) -> None:
        """Log nothing, since a line for every poll would bury the address that the command printed."""

    def _is_addressed_to_loopback(self) -> bool:
        """Return whether the Host header names loopback.

        Without this check, a web site could point a name of its own at 127.0.0.1 and read the run.
        """
        try:
            return urlsplit(f"//{self.headers.get('Host', '')}").hostname in _LOOPBACK_NAMES
        except ValueError:
            return False

    def _send(self, status: HTTPStatus, kind: str, text: str) -> None:
        body = text.encode(errors="replace")
        self.send_response(status)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Cache-Control", "no-store")
        self.send_header("X-Content-Type-Options", "nosniff")
        self.end_headers()
        self.wfile.write(body)
