"""This package works out which links can exist, and how fast they are."""
