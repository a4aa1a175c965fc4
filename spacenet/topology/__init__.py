"""Algorithms that choose inter-satellite links, and the validator that they all pass through."""
