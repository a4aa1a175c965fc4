"""This module says which header a rate counts, and how many decimals a rate is shown with.

It stands alone so that quick commands need not import the schema.
"""

import math

ETHERNET_HEADER_BYTES = 14


def rate_decimals(mbps: float | None, least: int = 1) -> int:
    """Return how many decimals show two significant digits, so that 28 kbit/s is 0.028 Mbit/s, never 0.0."""
    return min(6, max(least, 1 - math.floor(math.log10(mbps)))) if mbps and 0 < mbps < 10 else least
