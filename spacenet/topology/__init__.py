"""This package holds the algorithms that choose inter-satellite links, and the validator of their output."""
