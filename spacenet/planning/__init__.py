"""This package turns a scenario into a timeline of links and paths. It needs no root and writes no files."""
