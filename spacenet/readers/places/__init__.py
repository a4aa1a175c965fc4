"""This package reads stations and tracks from files, and looks up cities by name.

It is imported only when one of those is needed.
"""
