"""This package reads, downloads or generates orbital elements, and computes where each satellite is."""
