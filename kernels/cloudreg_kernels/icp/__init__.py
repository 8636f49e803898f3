"""ICP for batches of clouds: the pairs, their metrics, the iteration, and its covariance."""
