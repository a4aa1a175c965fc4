"""What the user asked for: the typed schema and how it is loaded."""
