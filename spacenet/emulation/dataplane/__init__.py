"""The data plane of one machine: its links, routes and counters, shaped by netem or by the relay."""
