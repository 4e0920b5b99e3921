"""Estimation and checks. Nothing here names a model."""
