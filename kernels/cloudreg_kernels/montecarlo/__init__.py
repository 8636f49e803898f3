"""Monte-Carlo trials: noise by counter, the fit, and sums that any number of workers can add up."""
