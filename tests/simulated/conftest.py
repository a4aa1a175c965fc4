"""These tests need no root, but the emulator's modules import what only Linux has."""

import sys

collect_ignore_glob = [] if sys.platform == "linux" else ["test_*.py"]
