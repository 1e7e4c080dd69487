"""Quantities of interest that a form cannot express."""
