"""Moves for a correlation matrix with known or bounded entries."""
