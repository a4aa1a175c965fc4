"""Writes and reads run folders, which hold everything that a plan or an emulation produced."""
