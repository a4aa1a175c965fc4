"""Shapes links in user space, with TAP devices and a compiled program that joins them.

docs/internals/relay.md describes the program, which is in program/, and the protocol between it and Python.
"""
