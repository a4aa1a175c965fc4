"""Runs one scenario many times, to compare algorithms or routings, sweep keys, or fit a profile."""
