"""From poses and scans to what is handed over: one cloud, a structured E57, or plans."""
