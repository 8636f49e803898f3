"""RANSAC: drawing and screening samples, the search, the refit, and the test against chance."""
