"""Correlation variables with known or bounded entries."""
