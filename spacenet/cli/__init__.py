"""This package is the command line. It has one thin file per verb, and the only code that prints or exits."""
