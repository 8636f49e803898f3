"""Simulated sites and scanners."""
