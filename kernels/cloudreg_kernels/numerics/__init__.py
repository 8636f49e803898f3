"""Small linear algebra and statistics, written so that XLA vectorises it over a batch."""
