"""Turns a scenario into a timeline of links and paths. Pure: no root, no files written."""
