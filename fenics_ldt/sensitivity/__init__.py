"""Derivatives of log P by a model's Constants and fields."""
