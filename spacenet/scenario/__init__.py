"""This package turns what the user asked for into a checked `Scenario`.

`schema` defines the scenario as a whole, and `loading` builds one from a file, a bundled name or a mapping.
The files that a scenario points to, such as station lists, are parsed by `spacenet.readers`.
"""
