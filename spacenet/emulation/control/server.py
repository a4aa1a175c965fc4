"""A live run's control socket. Each connection carries one JSON request and one JSON reply."""

import contextlib
import json
import socket
import threading
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from spacenet.errors import SpaceNetError, error_text

_PATIENCE_S = 5.0
_MOST_REQUEST_BYTES = 65536
_RETRY_ACCEPT_S = 0.1
NOT_UNDERSTOOD = "The run does not understand this request. Use the `spacenet` that started the run."


class ControlServer:
    """Answers the verbs of a second terminal, in a thread of its own."""

    def __init__(
        self,
        path: Path,
        verbs: Mapping[str, Callable[..., Any]],
        on_error: Callable[[str, Exception], None],
    ) -> None:
        """`path` must be in a folder that only root can enter.

        `on_error` is told what failed, and the error, whenever that is not one of our own errors, which
        are answers for the client. The client hears of both kinds, and the server goes on.
        """
        self._verbs = verbs
        self._on_error = on_error
        self._is_closing = False
        self._listener = socket.socket(socket.AF_UNIX)
        self._listener.bind(str(path))
        path.chmod(0o600)
        self._listener.listen(64)
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._is_closing = True
        self._listener.shutdown(socket.SHUT_RDWR)
        self._thread.join()
        self._listener.close()

    def _serve(self) -> None:
        while True:
            try:
                connection, _ = self._listener.accept()
            except OSError as error:
                if self._is_closing:
                    return
                # The process may have run out of open files for a moment.
                self._on_error("The control socket could not take a connection", error)
                time.sleep(_RETRY_ACCEPT_S)
                continue
            # A client that stalls or hangs up costs the run nothing. `_reply_to` raises no OSError.
            with connection, connection.makefile("rb") as stream, contextlib.suppress(OSError):
                connection.settimeout(_PATIENCE_S)
                connection.sendall(self._reply_to(stream.readline(_MOST_REQUEST_BYTES)).encode())

    def _reply_to(self, line: bytes) -> str:
        try:
            request = json.loads(line)
            verb = request["verb"]
            answer = self._verbs[verb]
            arguments = dict(request["arguments"])
        except (ValueError, KeyError, TypeError, RecursionError):
            return _error_reply("InputError", NOT_UNDERSTOOD)
        try:
            return json.dumps({"result": answer(**arguments)})
        except SpaceNetError as error:
            return _error_reply(type(error).__name__, str(error))
        except Exception as error:
            self._on_error(f"A request for `{verb}` failed", error)
            advice = "The run's logs/controller.log has the details."
            return _error_reply("RunError", f"The run could not do `{verb}`: {error_text(error)}. {advice}")


def _error_reply(kind: str, message: str) -> str:
    return json.dumps({"error": message, "kind": kind})
