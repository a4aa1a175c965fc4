"""Builds the HTML report, which is one file that holds its own data, scripts and styles."""
