"""Monte Carlo: a `design`, its `theory`, the `running` of trials, and the `study` of them."""
