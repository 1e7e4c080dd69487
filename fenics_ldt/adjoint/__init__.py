"""Sweeps: the forward solve, its tangent, and its first- and second-order adjoints."""
