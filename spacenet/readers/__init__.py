"""This package reads the files that users bring, and the values that they write in them.

`files` turns bytes into text, tables, JSON or XML. `places` reads stations, cities and tracks, and
`recordings` reads measurements of real links. Orbital elements have their own readers, in `spacenet.orbits`.

The package lies below `spacenet.scenario` and may not import it. So the few parts of the schema that the
readers need as well are here: `section`, `stations`, `units` and `limits`.
"""
