"""`spacenet compare`: several algorithms on one scenario, in one table and a few figures."""
