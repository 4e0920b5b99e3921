"""Equation 24 and the synthetic likelihood, and the search for the anchor at which they are simulated."""
