"""One reader for each format of orbital elements."""
