"""The report of an adjusted network of targets."""
