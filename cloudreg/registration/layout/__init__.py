"""Where all stations stand: one model, one score, one search, and the probabilities."""
