"""Simulated sites, and the scans and targets that a scanner would measure there."""
