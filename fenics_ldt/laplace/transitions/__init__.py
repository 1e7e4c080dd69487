"""Switching between metastable states."""
