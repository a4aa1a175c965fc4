"""Replays a plan with real hosts, links and routing daemons. The only code that needs root."""
