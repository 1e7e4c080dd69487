"""Reliability-based design."""
