"""Exports a run in the formats of other tools, with one module for each format."""
