"""These are the limits on SpaceNet's input. Each is far above real use, and is checked before the work.

The schema's limits are here too, so that all are in one place that the readers may import.
"""

MIB = 1 << 20

MOST_ELEMENT_BYTES = 256 * MIB
MOST_TABLE_BYTES = 256 * MIB
MOST_STATION_BYTES = 16 * MIB
MOST_TRACK_BYTES = 64 * MIB
MOST_SCENARIO_BYTES = 8 * MIB

MOST_RECORDS = 1_000_000
MOST_SAMPLES = 5_000_000
"""A recording may have this many samples, which is 14 hours of probes 10 ms apart."""
MOST_TRACK_POINTS = 500_000
"""At one point a second, this is a track of over five days."""
MOST_STATIONS = 20_000
MOST_DEMANDS = 50_000
"""A run folder's scenario lists every demand, and must stay within the limits on a scenario."""
MOST_COLUMNS = 1_000
MOST_ROW_CHARACTERS = 100_000
MOST_ARCHIVE_MEMBERS = 10_000
MOST_XML_ELEMENTS = 1_000_000
"""This applies to a station file, and allows 50 elements for each station."""
MOST_NESTING = 32
MOST_YAML_VALUES = 500_000
"""Values are counted with every alias written out."""
MOST_JSON_CONTAINERS = 2_000_000
MOST_JSON_VALUES = 20_000_000

MOST_STEPS = 1_000_000
"""This also limits the re-plans in a run, and the slots in a horizon."""
MOST_FLOWS = 1_000_000
MOST_PATHS = 50_000_000
"""This limits the number of steps times the number of flows."""

FIRST_YEAR, LAST_YEAR = 1957, 2200
LONGEST_DURATION_S = 3650 * 86_400
