"""The HTML report: one file that holds its data, scripts and styles."""
