"""From the links and targets of a survey to the observations of its one adjustment."""
