"""Plots, tables and the HTML report. Nothing here names a model."""
