"""Files as people save them. Scenarios, station lists and elements are all read through this package."""
