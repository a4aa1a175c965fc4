import socket

import pytest


@pytest.fixture(scope="session", autouse=True)
def no_downloads(tmp_path_factory):
    """No test reaches CelesTrak or the user's cache. The port is ours, and nothing listens on it."""
    with socket.socket() as closed, pytest.MonkeyPatch.context() as patch:
        closed.bind(("127.0.0.1", 0))
        patch.setenv("SPACENET_CELESTRAK_URL", f"http://127.0.0.1:{closed.getsockname()[1]}")
        patch.setenv("SPACENET_CACHE", str(tmp_path_factory.mktemp("downloads")))
        patch.setenv("no_proxy", "127.0.0.1,localhost")
        yield
