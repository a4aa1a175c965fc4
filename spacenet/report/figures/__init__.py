"""Draws maps and charts as image files, for use in a paper."""
