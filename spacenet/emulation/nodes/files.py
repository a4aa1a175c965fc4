"""A node's own files, as root reaches them from outside the node.

A private folder such as /etc/frr belongs to a daemon's user, who could put a link there to any file of the
host. So a path is opened one name at a time, no symbolic link is followed, and a file that has a second name
is neither read nor changed.
"""

import contextlib
import errno
import os
import shutil
import socket
import stat
from collections.abc import Iterator, Mapping
from pathlib import Path, PurePosixPath
from typing import BinaryIO

from spacenet.emulation.kernel import namespaces

_FOLDER_FLAGS = os.O_PATH | os.O_DIRECTORY | os.O_NOFOLLOW
_MOST_KEPT_LOG_BYTES = 2**16
"""A log under /run takes memory, so it is emptied once this much of it has been read."""


class UnsafeFileError(OSError):
    """Raised for a path that a link, a pipe or the like has taken the place of."""


def private_mount_point(folder: str) -> str:
    """Return where nodes see a private folder.

    No folder is ever made on the host to mount on. If the host lacks it, nodes have it only in their /run.
    """
    return folder if os.path.isdir(folder) else _in_run(folder)


def _in_run(path: str) -> str:
    """Return where a path's file really is. Private folders are kept in /run, which is all the node's own."""
    return path if path.startswith("/run/") else f"/run/private{path}"


class NodeFiles:
    """The folder that a node sees as /run, with the node's private folders inside it."""

    def __init__(self, folder: Path, private_folders: Mapping[str, str]) -> None:
        """`private_folders` gives the user who owns each folder. The run's hosts file is beside `folder`."""
        self._folder = folder
        self._private_folders = private_folders

    def create(self) -> None:
        for folder, owner in {"/run/": "root", **self._private_folders}.items():
            path = self._folder.joinpath(*_names(folder))
            path.mkdir(parents=True, exist_ok=True)
            for level in path.relative_to(self._folder.parent).parents[:-1]:
                (self._folder.parent / level).chmod(0o755)
            path.chmod(0o755)
            with contextlib.suppress(LookupError):  # The protocol whose user this is was never installed.
                shutil.chown(path, owner, owner)

    def mount(self) -> None:
        """Put the folders in their places, in the calling thread's mount namespace."""
        namespaces.bind(self._folder.with_name("hosts"), "/etc/hosts")
        # A /run of its own also hides the host's name-service sockets, which would bypass /etc/hosts.
        namespaces.bind(self._folder, "/run")
        for folder in self._private_folders:
            if private_mount_point(folder) != _in_run(folder):
                namespaces.bind(Path(_in_run(folder)), folder)

    def remove(self) -> None:
        shutil.rmtree(self._folder)

    def write(self, path: str, text: str) -> None:
        """Replace the file in one step, and give it to the owner of its folder."""
        with self._parent_of(path) as (parent, name):
            draft = f".{name}.partial"
            with contextlib.suppress(FileNotFoundError):
                os.unlink(draft, dir_fd=parent)
            # O_EXCL fails on a link that was put there since, and does not follow it.
            descriptor = os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o666, dir_fd=parent)
            with open(descriptor, "w", encoding="utf-8") as file:
                file.write(text)
                owner = os.fstat(parent)
                os.fchown(descriptor, owner.st_uid, owner.st_gid)
            os.replace(draft, name, src_dir_fd=parent, dst_dir_fd=parent)

    @contextlib.contextmanager
    def opened(self, path: str, flags: int) -> Iterator[BinaryIO]:
        """Open a regular file with these flags of `os.open`."""
        with self._parent_of(path) as (parent, name):
            try:
                # Without O_NONBLOCK, to open a pipe would wait for its other end.
                descriptor = os.open(name, flags | os.O_NOFOLLOW | os.O_NONBLOCK, 0o666, dir_fd=parent)
            except OSError as error:
                if error.errno in (errno.ELOOP, errno.ENXIO, errno.EISDIR):
                    raise _unsafe(path) from None
                raise
        with open(descriptor, "wb" if flags & os.O_WRONLY else "r+b", buffering=0) as file:
            status = os.fstat(descriptor)
            if not stat.S_ISREG(status.st_mode) or status.st_nlink > 1:
                raise _unsafe(path)
            yield file

    def size_bytes(self, path: str) -> int | None:
        """Return the size of whatever has this name, or None if nothing does."""
        try:
            with self._parent_of(path) as (parent, name):
                return os.stat(name, dir_fd=parent, follow_symlinks=False).st_size
        except FileNotFoundError:
            return None

    def connect(self, connection: socket.socket, path: str) -> None:
        with self._parent_of(path) as (parent, name):
            descriptor = os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=parent)
        try:
            status = os.fstat(descriptor)
            if stat.S_ISLNK(status.st_mode) or status.st_nlink > 1:
                raise _unsafe(path)
            connection.connect(namespaces.descriptor_file(descriptor))
        finally:
            os.close(descriptor)

    @contextlib.contextmanager
    def _parent_of(self, path: str) -> Iterator[tuple[int, str]]:
        """Yield a descriptor of the folder that holds the path, and the last name of the path."""
        *folders, name = _names(path)
        parent = os.open(self._folder, _FOLDER_FLAGS)
        try:
            for folder in folders:
                try:
                    child = os.open(folder, _FOLDER_FLAGS, dir_fd=parent)
                except NotADirectoryError:
                    raise _unsafe(path) from None
                os.close(parent)
                parent = child
            yield parent, name
        finally:
            os.close(parent)


class DaemonLog:
    """Hands on each part of a daemon's log once."""

    def __init__(self, files: NodeFiles, path: str) -> None:
        self._files = files
        self._path = path
        self.name = PurePosixPath(path).name
        self._read_bytes = 0
        self._is_refused = False

    def new_text(self) -> str:
        try:
            text = self._read()
        except FileNotFoundError:  # A user on the node has just removed the file.
            return ""
        except UnsafeFileError as error:
            was_refused, self._is_refused = self._is_refused, True
            return "" if was_refused else f"SpaceNet stopped reading this log: {error.strerror}.\n"
        self._is_refused = False
        return text

    def _read(self) -> str:
        size_bytes = self._files.size_bytes(self._path)
        if size_bytes is None or size_bytes == self._read_bytes:
            return ""
        with self._files.opened(self._path, os.O_RDWR) as file:
            # The file is shorter than before if a user on the node has emptied it.
            file.seek(self._read_bytes if self._read_bytes < size_bytes else 0)
            data = file.read()
            self._read_bytes = file.truncate(0) if file.tell() > _MOST_KEPT_LOG_BYTES else file.tell()
        return data.decode(errors="replace")


def _names(path: str) -> tuple[str, ...]:
    """Return the names that lead from the node's /run to this path."""
    return PurePosixPath(_in_run(path)).relative_to("/run").parts


def _unsafe(path: str) -> UnsafeFileError:
    return UnsafeFileError(errno.EPERM, f"{path} on a node is a link or a special file, so root leaves it")
