"""One station: read, thinned, and made ready to be compared with others."""
