"""This package reads measurements of a real link, as ping, IRTT, Mahimahi and spreadsheets write them."""
