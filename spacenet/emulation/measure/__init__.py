"""This package runs probes and transfers, and sets what they measure beside what was planned."""
