"""Comparison tables, figures, the HTML page and exports, all made from run folders."""
