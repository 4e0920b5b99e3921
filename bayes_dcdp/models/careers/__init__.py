"""Keane and Wolpin's model of schooling and occupations."""
