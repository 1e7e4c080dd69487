"""Finite elements: forms, kernels, and linear and Newton solvers."""
