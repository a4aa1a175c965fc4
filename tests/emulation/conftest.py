import os
import sys

import pytest

collect_ignore_glob = [] if sys.platform == "linux" else ["test_*.py"]


@pytest.fixture(scope="session")
def root():
    if os.geteuid() != 0:
        pytest.skip("emulation needs root: run `sudo scripts/test`")
