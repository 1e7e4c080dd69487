"""Distributed noise vectors, and the Krylov methods that work on them. No UFL."""
