"""Blocks for regressions, missing cells and their hyperparameters."""
