"""Kernels for models of consumption and saving that are solved on endogenous grids."""
