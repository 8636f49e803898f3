"""Scan registration: thin, describe, propose, verify, refine."""
