"""From a declared model to its likelihood, simulations and decisions."""
