"""Files: a module per format behind `formats`, point lists, and results."""
