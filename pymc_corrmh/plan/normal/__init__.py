"""Blocks for multivariate normal and Student-t data."""
