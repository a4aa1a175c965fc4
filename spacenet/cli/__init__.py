"""The command line: one thin file per verb, and the only code that prints or exits."""
