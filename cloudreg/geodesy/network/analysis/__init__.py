"""What the residuals of a solved network say: tests, blunders, variances and precision."""
