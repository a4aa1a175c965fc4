"""What a rate counts, and how it is shown. It stands alone so that quick verbs need not import the schema."""

import math

ETHERNET_HEADER_BYTES = 14


def rate_decimals(mbps: float | None, least: int = 1) -> int:
    """Enough for two significant digits, so that 28 kbit/s is 0.028 Mbit/s and never 0.0."""
    return min(6, max(least, 1 - math.floor(math.log10(mbps)))) if mbps and 0 < mbps < 10 else least
