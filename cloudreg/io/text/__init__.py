"""Points as text: its encoding, its separators, its columns and its rows."""
