"""Deciding which poses link the stations, by comparing each with its rivals."""
