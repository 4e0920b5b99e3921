"""Estimating with normal shocks: a quick solver, corrected by a finer one."""
