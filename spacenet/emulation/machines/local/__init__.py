"""The machine whose nodes are all in this process."""
