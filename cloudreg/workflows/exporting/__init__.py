"""`cloudreg export`."""
