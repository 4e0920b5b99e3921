"""Checking a table against a declaration."""
