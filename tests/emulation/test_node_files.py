"""Root follows no link that a daemon's user has put in one of a node's private folders."""

import getpass
import os
import socket

import pytest

from spacenet.emulation.nodes.files import DaemonLog, NodeFiles, UnsafeFileError

SECRET = "the host's own file\n" * 5000
"""This is long enough that reading it as a log would also empty it."""
PATH = "/run/frr/state"


@pytest.fixture
def files(tmp_path):
    files = NodeFiles(tmp_path / "node", {"/run/frr": getpass.getuser()})
    (tmp_path / "node/frr").mkdir(parents=True)
    return files


@pytest.fixture
def victim(tmp_path):
    """Yield a file outside the node, and check afterwards that it and its folder were left alone."""
    (tmp_path / "host").mkdir()
    path = tmp_path / "host/state"
    path.write_text(SECRET)
    yield path
    assert [(file.name, file.read_text() == SECRET) for file in path.parent.iterdir()] == [("state", True)]


def link_the_file(folder, victim):
    (folder / "state").symlink_to(victim)


def hard_link_the_file(folder, victim):
    (folder / "state").hardlink_to(victim)


def link_the_folder(folder, victim):
    folder.rmdir()
    folder.symlink_to(victim.parent)


def append(files):
    with files.opened(PATH, os.O_WRONLY | os.O_APPEND | os.O_CREAT) as file:
        file.write(b"more")


@pytest.mark.parametrize("plant", [link_the_file, hard_link_the_file, link_the_folder])
def test_a_link_is_neither_appended_to_nor_read_as_a_log(files, victim, tmp_path, plant):
    plant(tmp_path / "node/frr", victim)
    with pytest.raises(UnsafeFileError, match=PATH):
        append(files)
    log = DaemonLog(files, PATH)
    assert log.new_text().startswith("SpaceNet stopped reading this log")
    assert log.new_text() == ""


@pytest.mark.parametrize("name", ["state", ".state.partial"])
def test_writing_replaces_a_link_and_does_not_follow_it(files, victim, tmp_path, name):
    (tmp_path / "node/frr" / name).symlink_to(victim)
    files.write(PATH, "new")
    assert not (tmp_path / "node/frr/state").is_symlink()
    assert (tmp_path / "node/frr/state").read_text() == "new"


def test_nothing_is_written_through_a_linked_folder(files, victim, tmp_path):
    link_the_folder(tmp_path / "node/frr", victim)
    with pytest.raises(UnsafeFileError):
        files.write(PATH, "new")


def test_a_pipe_in_place_of_a_file_is_refused_and_blocks_nothing(files, tmp_path):
    os.mkfifo(tmp_path / "node/frr/state")
    with pytest.raises(UnsafeFileError):
        append(files)


def test_a_socket_is_reached_but_not_through_a_link(files, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # The path of a socket must be short.
    with (
        socket.create_server("node/frr/real", family=socket.AF_UNIX),
        socket.socket(socket.AF_UNIX) as client,
    ):
        (tmp_path / "node/frr/state").symlink_to("real")
        with pytest.raises(UnsafeFileError):
            files.connect(client, PATH)
        files.connect(client, "/run/frr/real")
        assert client.getpeername() == "node/frr/real"


def test_a_log_is_handed_on_once_even_if_it_is_emptied_or_removed(files, tmp_path):
    log = DaemonLog(files, PATH)
    on_disk = tmp_path / "node/frr/state"
    files.write(PATH, "first\n")
    append(files)
    assert (log.new_text(), log.new_text()) == ("first\nmore", "")
    on_disk.write_text("new\n")
    assert log.new_text() == "new\n"
    on_disk.write_text("new\n" + SECRET)
    assert (log.new_text(), on_disk.stat().st_size) == (SECRET, 0)
    on_disk.unlink()
    assert log.new_text() == ""
