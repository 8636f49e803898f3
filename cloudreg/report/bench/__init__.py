"""The report of `cloudreg bench`."""
