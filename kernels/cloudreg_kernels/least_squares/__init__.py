"""Iterated least squares: Gauss-Newton, losses, stochastic models, and `refine`."""
