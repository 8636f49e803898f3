"""The report of a registered survey."""
