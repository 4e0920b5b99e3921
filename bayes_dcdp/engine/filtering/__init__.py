"""Where people begin, and the distribution of the population pushed forward from there."""
