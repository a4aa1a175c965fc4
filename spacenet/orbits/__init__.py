"""Orbital elements, where they come from, and where they put each satellite."""
