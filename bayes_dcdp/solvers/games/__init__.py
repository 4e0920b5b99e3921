"""Kernels for the Markov perfect equilibrium of a dynamic game; `arrays` has the equations."""
