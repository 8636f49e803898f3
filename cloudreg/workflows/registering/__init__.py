"""`cloudreg register`: from station files to a folder of results."""
