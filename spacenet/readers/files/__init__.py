"""This package turns files, however people saved them, into text, tables, JSON or XML.

Scenarios, station lists, recordings and orbital elements are all read through it.
"""
