"""These algorithms repeat one pattern over each shell: +Grid, ×Grid and motifs."""
