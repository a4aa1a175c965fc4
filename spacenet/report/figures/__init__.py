"""The map and the charts as files for a paper."""
