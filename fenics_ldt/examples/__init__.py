"""Starter models, written out by `fenics-ldt example`."""
