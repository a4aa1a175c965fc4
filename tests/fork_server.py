"""This module runs the `spacenet` command in forks of a process that has already imported the slow modules.

A new interpreter spends a second or more on importing numba, SciPy and Matplotlib, which is most of the time
that a small plan takes. A fork skips those imports, yet is still a process of its own, with its own folder,
environment, output and exit status. The servers start on first use, and end when pytest does.

A fork inherits its server's hash seed, which would hide a result that depends on the order of a set. So there
are two servers, and successive calls of the same verb alternate between them.
"""

import atexit
import gc
import importlib
import json
import os
import runpy
import signal
import subprocess
import sys
import tempfile
import threading
from collections import Counter
from functools import cache
from pathlib import Path

PRELOADED = [
    "spacenet.api",
    "spacenet.cli.main",
    "spacenet.experiments.runner",
    "spacenet.report.figures.writing",
    "spacenet.report.page.document",
]

_server_in_use = threading.Lock()
_calls_by_verb = Counter()


def run_forked(arguments, environment, cwd, timeout_s):
    """Run `spacenet` with these arguments and no input, and return a `CompletedProcess` with text output."""
    command = ["spacenet", *arguments]
    with _server_in_use, tempfile.TemporaryDirectory() as output_folder:
        request = {
            "command": command,
            "environment": environment,
            "cwd": os.path.abspath(cwd or "."),
            "timeout_s": timeout_s,
            "output_folder": output_folder,
        }
        _calls_by_verb[arguments[0]] += 1
        status = _ask(_server(_calls_by_verb[arguments[0]] % 2), request)
        stdout, stderr = (Path(output_folder, name).read_text() for name in ("stdout", "stderr"))
    if status == -signal.SIGALRM:
        raise subprocess.TimeoutExpired(command, timeout_s, stdout, stderr)
    return subprocess.CompletedProcess(command, status, stdout, stderr)


def _ask(server, request):
    """Send a request to a server, and return the exit status of the fork that served it."""
    print(json.dumps(request), file=server.stdin, flush=True)
    answer = server.stdout.readline()
    assert answer, f"The fork server ended with status {server.wait()}."
    return int(answer)


@cache
def _server(number):
    """Return the server with this number, starting it if it is not yet running."""
    root = Path(__file__).resolve().parent.parent
    server = subprocess.Popen(
        [sys.executable, "-m", __name__], cwd=root, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )
    # This closes the server's input, and so ends it.
    atexit.register(server.communicate)
    return server


def _serve():
    gc.disable()
    for module in PRELOADED:
        importlib.import_module(module)
    # Otherwise each fork would copy and scan all these modules' objects whenever it collects garbage.
    gc.freeze()
    gc.enable()
    for line in sys.stdin:
        child = os.fork()
        if child == 0:
            _become_command(**json.loads(line))
            return
        _, wait_status = os.waitpid(child, 0)
        print(os.waitstatus_to_exitcode(wait_status), flush=True)


def _become_command(command, environment, cwd, timeout_s, output_folder):
    """Give this process what a new one would start with, then do as `python -m spacenet` does."""
    for descriptor, path, mode in [
        (0, os.devnull, "rb"),
        (1, Path(output_folder, "stdout"), "wb"),
        (2, Path(output_folder, "stderr"), "wb"),
    ]:
        with open(path, mode) as file:
            os.dup2(file.fileno(), descriptor)
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    sys.argv = command
    sys.path[0] = cwd
    signal.setitimer(signal.ITIMER_REAL, timeout_s)
    runpy.run_module("spacenet", run_name="__main__", alter_sys=True)


if __name__ == "__main__":
    _serve()
