"""Between NumPy and the device: checks, the float64 scope, padding and chunks."""
