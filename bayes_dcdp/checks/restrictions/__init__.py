"""Tests of restrictions and of fit, classical and Bayesian."""
