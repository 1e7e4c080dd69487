"""Mesh files, with their named boundaries and regions."""
