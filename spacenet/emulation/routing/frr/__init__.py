"""Runs OSPF and IS-IS with FRRouting: a zebra and the protocol's daemons on every node."""
