"""The report of a Monte-Carlo study, and the plot of a paper's experiment."""
