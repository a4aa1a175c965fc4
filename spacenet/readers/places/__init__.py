"""Stations from outside the scenario: files and cities. Imported only by scenarios that use them."""
