"""Simulated `sites` and scanners, Monte-Carlo `studies`, and the experiments of the `papers`."""
