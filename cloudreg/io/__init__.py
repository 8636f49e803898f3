"""Files: clouds in their `formats`, point lists as `text`, and `saved` results."""
