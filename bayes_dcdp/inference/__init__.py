"""Estimation. Nothing here names a model."""
