"""Imports and subclasses Mininet in such a way that it leaves the process and the host as they were."""

import logging
import subprocess
from collections.abc import Callable
from typing import Any

# Some versions of Mininet make their logger the class of every logger in the process.
_logger_class = logging.getLoggerClass()
from mininet.cli import CLI as CLI  # noqa: E402
from mininet.link import Intf  # noqa: E402
from mininet.log import lg as lg  # noqa: E402
from mininet.net import Mininet  # noqa: E402
from mininet.node import Host  # noqa: E402

logging.setLoggerClass(_logger_class)


class HarmlessMininet(Mininet):  # type: ignore[misc]
    """A Mininet that does not overwrite a dozen of the host's sysctls for good."""

    inited = True


class _OwnAddress(Intf):  # type: ignore[misc]
    """Presents the node's address as the default interface that Mininet's commands look for."""

    def config(self, **params: Any) -> None:
        self.ip, self.prefixLen = params["ip"], 32

    def updateIP(self) -> str:
        return str(self.ip)


class MininetHost(Host):  # type: ignore[misc]
    """A host whose processes are all started by `spawn`, which puts them where they end with the run.

    Its shell starts only when it is first needed, because a kernel has 4,096 pseudo-terminals in all.
    """

    def __init__(self, name: str, address: str, spawn: Callable[..., "subprocess.Popen[Any]"]) -> None:
        self._spawn = spawn
        super().__init__(name, inNamespace=False)
        _OwnAddress("lo", node=self, moveIntfFn=lambda *_: None, ip=address)

    def startShell(self, mnopts: str | None = None) -> None:
        """Do nothing when Mininet calls this as it makes the host. `open_shell` starts the shell."""

    def open_shell(self) -> None:
        if self.shell is None:
            # With -c, mnexec would close every possible descriptor, one call each. Python has closed them.
            super().startShell("-d")

    def sendCmd(self, *args: Any, **kwargs: Any) -> None:
        self.open_shell()
        super().sendCmd(*args, **kwargs)

    def cmd(self, *args: Any, **kwargs: Any) -> Any:
        self.open_shell()
        return super().cmd(*args, **kwargs)

    def _popen(self, cmd: list[str], **params: Any) -> "subprocess.Popen[Any]":
        return self._spawn(cmd, **{**params, "close_fds": True})

    def release(self) -> None:
        """Close the shell's terminal."""
        self.inToNode.pop(self.master, None)
        self.outToNode.pop(self.master, None)
        self.cleanup()
