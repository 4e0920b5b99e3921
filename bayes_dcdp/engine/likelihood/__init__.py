"""From a panel to the histories that agree with it, and their probabilities."""
