"""Reaching a live run from another process: its record, its socket, and clearing up after a crash."""
