"""Makes figures, the HTML report page and exports from run folders."""
