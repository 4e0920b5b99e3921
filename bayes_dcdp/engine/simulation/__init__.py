"""Simulated lives, tables of decisions, and what a policy does to them."""
