"""All stations: which poses to accept, and the adjustment that follows."""
