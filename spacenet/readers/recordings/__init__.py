"""Measurements of a real link, from the files that ping, IRTT, Mahimahi and spreadsheets write."""
