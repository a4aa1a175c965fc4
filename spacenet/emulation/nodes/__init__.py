"""The nodes of one machine: how each starts and stops, and its programs and files."""
