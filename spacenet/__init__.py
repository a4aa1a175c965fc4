"""Real packets across a moving LEO constellation, on one machine."""

__version__ = "0.1.0"
