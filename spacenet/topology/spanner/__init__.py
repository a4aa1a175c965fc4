"""SpaceNet's own algorithm: a network in which every path is nearly straight, kept so with few changes."""

from spacenet.topology.spanner.algorithm import spanner

__all__ = ["spanner"]
