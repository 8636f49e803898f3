"""Many stations on shared targets: `observations`, a `start`, the `system`, and `adjusting` it."""
