"""Readers of the files that users bring: YAML, tables, station lists, tracks and recordings of real links."""
