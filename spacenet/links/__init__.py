"""Which links can exist, and how fast they are."""
