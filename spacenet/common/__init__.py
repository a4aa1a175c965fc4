"""This package has small tools that every layer may use. They know nothing of orbits or of scenarios."""
