"""Noise that is white in time, described by its covariance in space."""
